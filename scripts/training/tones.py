"""Sounds that have a pitch and are not speech: digits, alarms and songs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from echocancel.numerics.arrays import Floats, Singles
from training import effects as fx
from training.corpus import RATE

_ROWS_HZ, _COLUMNS_HZ = (697, 770, 852, 941), (1209, 1336, 1477, 1633)
_TABLE_POINTS = 2048  # of one cycle


class Melody(NamedTuple):
    ends_s: Floats  # of each note
    hz: Floats
    sizes: Floats  # 0 for a rest


def digits(rng: Generator) -> Iterator[tuple[float, Singles]]:
    """One telephone digit or a run of them, each with its start in seconds."""
    length_s = fx.spread(rng, 0.04, 0.2)
    time_s = np.arange(int(length_s * RATE)) / RATE
    for index in range(rng.integers(2, 6) if rng.random() < 0.25 else 1):
        hz = np.array([rng.choice(_ROWS_HZ), rng.choice(_COLUMNS_HZ)])
        cycles = np.outer(hz * rng.uniform(0.985, 1.015), time_s)
        cycles += rng.random((2, 1)) * (rng.random() < 0.5)
        sizes = np.array([1, fx.gain(rng, -8, 4)])
        yield index * (length_s + 0.07), fx.unit(sizes @ np.sin(2 * np.pi * cycles))


def beeps(rng: Generator) -> Iterator[tuple[float, Singles]]:
    """A beep, a whistle or a siren, which may repeat, or go on as a chime."""
    length_s = fx.spread(rng, 0.06, 3)
    time_s = np.arange(int(length_s * RATE)) / RATE
    hz = fx.spread(rng, 250, 2500) if rng.random() < 0.5 else rng.uniform(1500, 5500)
    sway = rng.uniform(0, 0.3) * (rng.random() < 0.25)
    sweep = 1 + sway * np.sin(2 * np.pi * fx.spread(rng, 0.3, 6) * time_s)
    sizes, octaves = fx.gain(rng, -60, -3) ** np.arange(6), 0.3 * (rng.random() < 0.4)
    period_s = length_s + fx.spread(rng, 0.05, 1)
    for index in range(rng.integers(1, 2 + int(4 / period_s))):
        pitch_hz = hz * 2 ** rng.uniform(-octaves, octaves)
        yield index * period_s, _harmonics(pitch_hz * sweep, sizes)


def melody(rng: Generator, seconds: float) -> Melody:
    count, beat_s = int(seconds / 0.2) + 9, rng.uniform(0.2, 0.7)
    beats = rng.choice([1, 1, 2, 3], count) if rng.random() < 0.6 else np.ones(count)
    steps = np.resize(rng.integers(13, size=rng.integers(4, 40)), count)
    hz = fx.spread(rng, 80, 380) * 2 ** (steps / 12)
    rests = rng.uniform(0, 0.25) * (rng.random() < 0.6)
    return Melody(beat_s * np.cumsum(beats), hz, 1.0 * (rng.random(count) > rests))


def sung(rng: Generator, tune: Melody, time_s: Singles) -> Singles:
    """By a voice or an instrument with its own tuning, vibrato and timbre."""
    notes = np.searchsorted(tune.ends_s, time_s)
    hz = tune.hz[notes]
    if rng.random() < 0.6:  # it glides
        hz = np.maximum(fx.envelope(hz, fx.spread(rng, 0.005, 0.05)), tune.hz.min())
    vibrato = np.sin(2 * np.pi * (rng.uniform(4, 7) * time_s + rng.random()))
    wobble = rng.uniform(0, 0.006) * fx.wander(rng, len(time_s), 8)
    hz = hz * (rng.normal(1, 0.006) + rng.uniform(0, 0.03) * vibrato + wobble)
    orders = np.arange(1, rng.integers(6, 40))
    sound = _harmonics(hz, orders ** -rng.uniform(0.5, 2))
    sound *= fx.envelope(tune.sizes[notes], fx.spread(rng, 0.004, 0.04)) ** 2
    if rng.random() < 0.25:  # it is plucked
        starts_s = np.r_[-1, tune.ends_s][notes]
        sound *= np.exp(fx.spread(rng, 1, 10) * (starts_s - time_s))
    return fx.unit(fx.convolve(sound, fx.equaliser(rng, rng.uniform(0, 8))))


def _harmonics(hz: Floats, sizes: Floats) -> Singles:
    """As many of them as fit under half the rate."""
    sizes = sizes[: max(int(RATE / 2 / hz.max()), 1)]
    cycle = np.fft.irfft(np.r_[0, -1j * sizes], _TABLE_POINTS)
    points = np.cumsum(hz, dtype=float) / RATE % 1 * _TABLE_POINTS
    sound = np.interp(points, range(_TABLE_POINTS + 1), np.r_[cycle, cycle[0]])
    return fx.unit(sound.astype(np.float32))
