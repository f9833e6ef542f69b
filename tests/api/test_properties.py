"""Seeded properties that hold in both modes, whatever comes in."""

import numpy as np
import pytest

from echocancel import EchoCanceller, erle_db
from echocancel.evaluation.scenes import single_talk

CHAINS = [(8000, "line"), (22050, "line"), (16000, "room"), (44100, "room")]

ABUSES = {
    "silence": lambda rng, n: np.zeros(n),
    "dc": lambda rng, n: np.full(n, rng.uniform(-1, 1)),
    "tone": lambda rng, n: np.sin(rng.uniform(0.01, 3.1) * np.arange(n)),
    "nyquist": lambda rng, n: (-1.0) ** np.arange(n),
    "square": lambda rng, n: np.sign(np.sin(rng.uniform(0.01, 0.3) * np.arange(n))),
    "noise": lambda rng, n: rng.uniform(-1, 1, n),
    "spikes": lambda rng, n: 9e5 * (rng.random(n) < 1e-3),
    "huge": lambda rng, n: rng.uniform(-1e6, 1e6, n),
    "tiny": lambda rng, n: rng.normal(0, 10.0 ** rng.integers(-320, -8), n),
    "garbage": lambda rng, n: rng.choice([np.nan, np.inf, -np.inf, 1e300, 0.5], n),
}


def simple_call(rate, seconds, seed):
    path = np.zeros(rate // 8)
    path[[rate // 10, rate // 10 + 9]] = 0.4, -0.1
    return single_talk(rate, path, seconds, seed)


@pytest.mark.parametrize(("rate", "mode"), CHAINS)
@pytest.mark.parametrize("suppress", [False, True])
def test_any_cutting_into_blocks_gives_the_same_output(rate, mode, suppress):
    call = simple_call(rate, 3, 0).with_drift(100).with_knocks(1).with_talk(2)
    whole, cut = (EchoCanceller(rate, mode, suppress) for _ in range(2))
    sizes = np.random.default_rng(rate).choice([0, 1, 2, 63, 160, 441, 3001], 2000)
    edges = np.cumsum(sizes)
    blocks = zip(np.split(call.far, edges), np.split(call.mic, edges), strict=True)
    outs = [cut.process(far=far, mic=mic) for far, mic in blocks]
    expected = whole.process(far=call.far, mic=call.mic)
    np.testing.assert_array_equal(np.concatenate(outs), expected)
    assert cut.stats == whole.stats


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rate", "mode"), CHAINS[:3])
@pytest.mark.parametrize("seed", range(6))
def test_any_input_gives_finite_output_and_it_converges_again(rate, mode, seed):
    rng, kinds = np.random.default_rng(seed), list(ABUSES.values())
    canceller = EchoCanceller(rate, mode, suppress=bool(seed % 2))
    for _ in range(12):
        frames = rng.integers(1, rate)
        far, mic = (rng.choice(kinds)(rng, frames) for _ in range(2))
        out = canceller.process(far=far, mic=far if rng.random() < 0.3 else mic)
        assert np.isfinite(out).all()
    assert np.isfinite(canceller.echo_path).all()
    call = simple_call(rate, 8, seed)
    out = canceller.process(far=call.far, mic=call.mic)
    assert erle_db(mic=call.mic[-2 * rate :], out=out[-2 * rate :]) > 30
    assert np.isfinite([canceller.stats.erle_db, canceller.stats.drift_ppm]).all()
