"""Random rooms, devices and networks: each function draws its own settings."""

import io

import numpy as np
import soundfile
import soxr
from numpy.random import Generator
from scipy import fft
from scipy.signal import lfilter, oaconvolve

from echocancel.numerics.arrays import Singles
from training.corpus import RATE

_BLOCK = RATE // 250  # envelopes and gains move every 4 ms


def gain(rng: Generator, low_db: float, high_db: float) -> float:
    return 10 ** (rng.uniform(low_db, high_db) / 20)


def spread(rng: Generator, low: float, high: float) -> float:
    """Evenly on a log scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def unit(x: Singles) -> Singles:
    return x / np.float32(x.std() + 1e-12)


def white(rng: Generator, count: int) -> Singles:
    return rng.standard_normal(count, np.float32)


def convolve(x: Singles, response: Singles) -> Singles:
    return oaconvolve(x, response.astype(np.float32))[: len(x)]


def wander(rng: Generator, count: int, rate_hz: float) -> Singles:
    """A smooth random curve of about unit size."""
    knots = rng.standard_normal(int(count / RATE * rate_hz) + 3)
    coarse = np.interp(
        np.arange(0, count, _BLOCK) * rate_hz / RATE, range(len(knots)), knots
    )
    return _per_sample(coarse, count)


def _per_sample(coarse: Singles, count: int) -> Singles:
    steps = np.diff(coarse, prepend=coarse[0])[:, None] * np.linspace(-1, 0, _BLOCK)
    return (coarse[:, None] + steps).astype(np.float32).ravel()[:count]


def envelope(x: Singles, time_s: float) -> Singles:
    """The running RMS."""
    step = min(_BLOCK / RATE / time_s, 1)
    powers = lfilter([step], [1, step - 1], (x.reshape(-1, _BLOCK) ** 2).mean(1))
    return _per_sample(np.sqrt(powers + 1e-12), len(x))


def equaliser(
    rng: Generator,
    ripple_db: float,
    low_hz: float = 0,
    high_hz: float = RATE,
    tilt_db: float = 0,
) -> Singles:
    """A minimum-phase response; `tilt_db` is for an octave."""
    hz = np.maximum(fft.rfftfreq(1024, 1 / RATE), 15)
    knots = np.log2(np.geomspace(60, RATE / 2, 9))
    db = np.interp(np.log2(hz), knots, rng.normal(0, ripple_db, len(knots)))
    db += tilt_db * np.log2(np.maximum(hz, 60) / 1000)
    db -= 10 * np.log10(
        (1 + (low_hz / hz) ** 4) * (1 + np.minimum(hz / high_hz, 1.3) ** 60)
    )
    cepstrum = fft.irfft(db * np.log(10) / 20)
    cepstrum[1:512] *= 2
    cepstrum[513:] = 0
    return fft.irfft(np.exp(fft.rfft(cepstrum)))[:512].astype(np.float32)


def room(rng: Generator, rt60_s: float, direct_db: float) -> Singles:
    """A direct sound, some early reflections and a tail whose treble dies first."""
    time_s = np.arange(int(min(rt60_s, 1.6) * RATE)) / RATE
    noise = white(rng, len(time_s))
    bass = lfilter([0.4], [1, -0.6], noise)
    treble_s = rt60_s * rng.uniform(0.5, 1)
    tail = bass * 10 ** (-3 * time_s / rt60_s) + (noise - bass) * 10 ** (
        -3 * time_s / treble_s
    )
    tail[: rng.integers(8, 80)] = 0
    tail /= np.linalg.norm(tail)
    tail[rng.integers(4, 400, 6)] += rng.normal(0, rng.uniform(0, 0.3), 6)
    tail[0] = 10 ** (direct_db / 20)
    return (tail / np.linalg.norm(tail)).astype(np.float32)


def compression(rng: Generator, x: Singles) -> Singles:
    """The gain of a compressor or an automatic gain control."""
    level = envelope(unit(x), spread(rng, 0.004, 0.6))
    return (level**2 + spread(rng, 0.02, 2)) ** np.float32(-rng.uniform(0.1, 0.45))


def gate(rng: Generator, x: Singles) -> Singles:
    """The gain of a noise gate or an expander."""
    level = envelope(unit(x), spread(rng, 0.004, 0.1)) / gain(rng, -28, 0)
    return np.clip(level ** np.float32(rng.uniform(0.5, 3)), gain(rng, -50, -10), 1)


def distort(rng: Generator, x: Singles) -> Singles:
    """A speaker that saturates, clips or rattles; `x` is of unit power."""
    limit, bias, kind = spread(rng, 0.5, 6), rng.uniform(-0.4, 0.4), rng.random()
    if kind < 0.5:
        return limit * (np.tanh(x / limit + bias) - float(np.tanh(bias)))
    if kind < 0.8:
        return np.clip(x, -limit * (1 + bias), limit)
    bass = unit(convolve(x, equaliser(rng, 4, high_hz=spread(rng, 300, 1500))))
    rattle = np.maximum(abs(bass) - rng.uniform(0, 2), 0)
    rattle *= white(rng, len(x)) if kind < 0.9 else bass
    return x + gain(rng, -28, -3) * unit(convolve(rattle, equaliser(rng, 5, 300)))


def masked(rng: Generator, x: Singles) -> Singles:
    """What another canceller or a denoiser leaves: gains vary by time and pitch."""
    size, hop = 512, 256
    window = np.sqrt(np.hanning(size + 1)[:-1], dtype=np.float32)
    padded = np.pad(x, (hop, size - len(x) % hop))
    frames = np.lib.stride_tricks.sliding_window_view(padded, size)[::hop]
    spectra = fft.rfft(frames * window)
    frames_held, bins_held = rng.integers(1, 12), rng.integers(2, 60)
    shape = len(spectra) // frames_held + 1, spectra.shape[1] // bins_held + 1
    db = rng.normal(0, rng.uniform(2, 10), shape).astype(np.float32)
    gains = np.minimum(10 ** (db / 20), 2).repeat(frames_held, 0).repeat(bins_held, 1)
    spectra *= gains[: len(spectra), : spectra.shape[1]]
    if rng.random() < 0.6:
        sizes = abs(spectra)
        sizes /= gain(rng, -10, 12) * sizes.mean(0) + 1e-9
        spectra *= 1 - 1 / (1 + sizes ** np.float32(spread(rng, 1, 6)))
    frames = fft.irfft(spectra) * window
    return (frames[1:, :hop] + frames[:-1, hop:]).ravel()[: len(x)]


def delayed(x: Singles, late_s: Singles) -> Singles:
    """By a delay that varies from sample to sample."""
    fine = soxr.resample(x, 1, 4, "LQ")
    at = np.clip(
        4 * (np.arange(len(x)) - late_s.astype(float) * RATE), 0, len(fine) - 2
    )
    whole = at.astype(int)
    return fine[whole] + (at - whole).astype(np.float32) * (
        fine[whole + 1] - fine[whole]
    )


def gsm(x: Singles) -> Singles:
    """Through a mobile's codec; `x` is at 8 kHz."""
    coded = io.BytesIO()
    soundfile.write(coded, x.clip(-1, 1), 8000, "GSM610", format="WAV")
    coded.seek(0)
    return soundfile.read(coded, dtype="float32")[0][: len(x)]


def losses(rng: Generator, packets: int) -> Singles:
    """The numbers of the packets that are lost."""
    return 1 + np.flatnonzero(rng.random(packets - 1) < spread(rng, 0.003, 0.05))


def concealed(x: Singles, packets: int, lost: Singles) -> Singles:
    """Each lost packet is replaced by a fainter copy of the one before."""
    rows = x.reshape(packets, -1).copy()
    for index in lost:
        rows[index] = 0.7 * rows[index - 1]
    return rows.ravel()
