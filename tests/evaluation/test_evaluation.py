from pathlib import Path

import numpy as np
import pytest

from echocancel import EchoCancelError, erle_db, nmsd_db
from echocancel.evaluation import samples
from echocancel.evaluation.noise import alpha_stable, contaminated_gaussian
from echocancel.evaluation.paths import g168_path
from echocancel.measures import erle_curve_db

ONES = np.ones(8)


def test_erle_is_the_power_ratio_in_any_sample_type():
    assert erle_db(mic=ONES, out=ONES / 10) == pytest.approx(20)
    assert erle_db(mic=1e-30 * ONES, out=1e-31 * ONES) == pytest.approx(20)
    pcm = np.full((8, 2), -32768, np.int16)
    assert erle_db(mic=pcm, out=np.full((8, 2), 0.01)) == pytest.approx(40)


def test_erle_is_finite_for_silence_and_skips_missing_audio():
    assert erle_db(mic=0 * ONES, out=0 * ONES) == erle_db(mic=[], out=[]) == 0
    assert erle_db(mic=ONES, out=0 * ONES) == 200
    assert erle_db(mic=[1, np.nan], out=[0.1, 5]) == pytest.approx(20)


def test_erle_curve_has_a_value_for_each_window():
    out = np.repeat([1, 0.1, 0.01], [2000, 2000, 5])
    curve = erle_curve_db(mic=np.ones_like(out), out=out, rate=8000)
    assert curve == pytest.approx([0, 20, 40])
    assert len(erle_curve_db(mic=[], out=[], rate=8000)) == 0


def test_nmsd_pads_the_shorter_path():
    assert nmsd_db(estimate=[1, 0, 0.1], true_path=[1]) == pytest.approx(-20)
    assert nmsd_db(estimate=[3], true_path=[3, 4]) == pytest.approx(10 * np.log10(0.64))


@pytest.mark.parametrize(
    ("model", "taps"),
    list(zip(range(2, 10), (64, 96, 96, 128, 96, 120, 96, 99), strict=True)),
)
def test_g168_paths_have_their_length_and_lose_little_speech(model, taps):
    path = g168_path(model)
    assert len(path) == taps
    speech = samples.far_speech(8000)
    assert 1 < erle_db(mic=speech, out=np.convolve(speech, path, "same")) < 3.5


def test_contaminated_gaussian_has_its_floor_and_its_impulses():
    noise = contaminated_gaussian(
        400_000, variance=4, impulse_variance=1e8, probability=0.01, seed=0
    )
    struck = abs(noise) > 12
    assert struck.mean() == pytest.approx(0.01, rel=0.1)
    assert noise[~struck].var() == pytest.approx(4, rel=0.02)
    assert noise[struck].var() == pytest.approx(1e8, rel=0.1)


@pytest.mark.parametrize("alpha", [0.6, 1, 1.65, 2])
def test_alpha_stable_has_its_characteristic_function(alpha):
    noise = alpha_stable(200_000, alpha=alpha, dispersion=0.3, seed=0)
    for t in (0.5, 1, 3):
        expected = np.exp(-0.3 * t**alpha)
        assert np.exp(1j * t * noise).mean() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_samples_keep_their_length_and_level_at_any_rate(rate):
    for speech in (samples.far_speech(rate), samples.near_speech(rate)):
        assert len(speech) > 16 * rate
        assert 20 * np.log10(speech.std()) == pytest.approx(-23, abs=0.5)
    assert [abs(knock).max() for knock in samples.knocks(rate)] == [1] * 4
    gain = abs(np.fft.rfft(samples.room_response(rate), rate))[300:3400]
    assert np.sqrt(np.mean(gain**2)) == pytest.approx(1.5, abs=0.15)


def test_samples_are_small_and_credited():
    folder = Path(__file__).parents[2] / "samples"
    credits = (folder / "CREDITS.md").read_text(encoding="utf-8")
    assert sum(file.stat().st_size for file in folder.iterdir()) < 3e6
    assert all(f"`{file.name}`" in credits for file in folder.glob("*.flac"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: erle_db(mic=ONES, out=ONES[1:]), "one shape"),
        (lambda: erle_db(mic="mic.wav", out=ONES), "mic must hold real numbers"),
        (lambda: erle_db(mic=[[1], [1, 2]], out=ONES), "mic must have rows"),
        (lambda: erle_db(mic=ONES, out=np.nan * ONES), "out must be finite"),
        (lambda: erle_curve_db(mic=ONES, out=ONES, rate=0), "rate must"),
        (lambda: erle_curve_db(mic=[], out=[], rate=8000, window_ms=0), "window_ms"),
        (lambda: nmsd_db(estimate=ONES, true_path=[0]), "true_path must have a tap"),
        (lambda: nmsd_db(estimate=[0, np.inf], true_path=ONES), r"estimate\[1\]"),
        (lambda: nmsd_db(estimate=[[1]], true_path=ONES), "one-dimensional"),
        (lambda: g168_path(1), "model must be a whole number from 2 to 9"),
        (lambda: alpha_stable(9, alpha=2.5, dispersion=1), "alpha must"),
        (lambda: alpha_stable(9, alpha=2, dispersion=1, seed=-1), "seed must"),
        (lambda: samples.far_speech(100), "rate must"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(EchoCancelError, match=message):
        call()
