"""A running GCC-PHAT of the far end and the mic at 8 kHz, with two memories.

Each short frame is whitened before it is correlated, so a knock or a loud talker has
no more say than any other frame. The lags are searched in parts, one a frame of delay.
"""

import math
from functools import lru_cache

import numpy as np

from echocancel.limits import DEFAULT_MAX_DELAY_MS, LINE_RATE_HZ
from echocancel.numerics.arrays import Floats, Singles
from echocancel.numerics.compile.jit import helper, pinned
from echocancel.numerics.compile.lanes import (
    SINGLES,
    aligned_zeros,
    larger,
    load,
    root,
    splat,
    store,
    total,
)
from echocancel.numerics.fft import Fourier
from echocancel.stages.repeats import Peak, Repeats

RATE_HZ = LINE_RATE_HZ
HOP = 512
FORGETTING = 0.92  # a hop: 0.75 s
_QUICK_FORGETTING = 0.65  # 0.15 s
_SIZE = 2 * HOP
_WINDOW = np.hanning(_SIZE + 1)[:-1]
# Whitening a band that a telephone leaves empty would only add noise.
_LOW_BIN, _HIGH_BIN = 250 * _SIZE // RATE_HZ, 3500 * _SIZE // RATE_HZ
_EARLY_PARTS = 16  # before lag 0: a far end that comes up to a second late is told
FIRST_LAG = -_EARLY_PARTS * HOP - HOP // 2
_SPARE_SAMPLES = 448  # past the longest delay, where a room filter still reaches
# A repeating far end matches at several lags. Within a second the first that is causal
# will do; a longer search leaves the choice to `Repeats`.
_EARLY_WEIGHT, _SHORT_SLOPE = 0.7, 0.15
_MAX_DEVIATIONS = 4.0  # of a mic sample, in its frame's mean absolute deviations
_LEAKAGE = 3e-3  # bins this far under a frame's peak are not whitened
_QUIET = 0.01  # nor are those this far under the far end's usual level
_LEVEL_DECAY = 0.99
_LOUDEST = 10.0  # the level of full-scale noise; more is not remembered


@lru_cache(maxsize=4)
def _lag_weights(last_lag: int, slope: float) -> Singles:
    """For whole parts, falling by `slope` towards `last_lag`, and none from there."""
    lags = FIRST_LAG + np.arange(math.ceil((last_lag - FIRST_LAG) / HOP) * HOP)
    overlap = np.fft.irfft(abs(np.fft.rfft(_WINDOW, 2 * _SIZE)) ** 2)
    within_part = abs((lags + HOP // 2) % HOP - HOP // 2)
    preference = np.where(lags < 0, _EARLY_WEIGHT, 1 - slope * lags / lags[-1]) * (
        lags < last_lag
    )
    return (preference * overlap[0] / overlap[within_part]).astype(np.float32)


class Correlator:
    def __init__(self, max_delay_ms: float) -> None:
        self.is_long = is_long = max_delay_ms > DEFAULT_MAX_DELAY_MS
        """Whether the search spans seconds, and so has to know repeats."""
        last_lag = int(max_delay_ms * RATE_HZ / 1000) + _SPARE_SAMPLES
        self._weights = _lag_weights(last_lag, 0 if is_long else _SHORT_SLOPE)
        self._parts = parts = len(self._weights) // HOP
        late_parts = parts - 1 - _EARLY_PARTS
        self._fourier = Fourier(_SIZE)
        self._samples = np.zeros((2, _SIZE))  # of the far end and of the mic
        self._filled = HOP
        self._spectra = self._fourier.new_spectra(2)
        ring = max(_EARLY_PARTS, late_parts) + 1
        self._rings = self._fourier.new_spectra(2, ring)  # whitened frames
        self._cross = self._fourier.new_spectra(parts)  # since the last search
        self._frames = aligned_zeros((parts, _SIZE), np.float32)
        self._slow, self._quick = aligned_zeros((2, parts * HOP), np.float32)
        self._slow_heights, self._quick_heights = np.zeros((2, parts), np.float32)
        self._repeats = Repeats(HOP, FIRST_LAG, last_lag) if is_long else None
        self._far_level = np.zeros(1)
        self._hops = self.hops_unsearched = 0

    def add(self, far: Floats, mic: Floats, correlate: bool) -> list[float]:
        """The far end's activity, from 0 to 1, in each hop that this completes."""
        activities, done = [], 0
        while done < len(mic):
            at, count = self._filled, min(_SIZE - self._filled, len(mic) - done)
            self._samples[0, at : at + count] = far[done : done + count]
            self._samples[1, at : at + count] = mic[done : done + count]
            self._filled, done = at + count, done + count
            if self._filled == _SIZE:
                activities.append(self._add_hop(correlate))
        return activities

    def search(self, found_samples: int | None) -> tuple[Peak, Peak]:
        """The best peaks over the long memory and over the short one.

        Where the far end repeats itself, they keep near the lag last found.
        """
        frames, weights = self._frames, self._weights
        self._fourier.inverse(self._cross, frames, self._parts)
        self._cross.fill(0)
        hops, self.hops_unsearched = self.hops_unsearched, 0
        slow = self._slow, self._slow_heights
        quick = self._quick, self._quick_heights
        _add_lags(frames, weights, *slow, FORGETTING**hops)
        _add_lags(frames, weights, *quick, _QUICK_FORGETTING**hops)
        return self._best(*slow, found_samples), self._best(*quick, found_samples)

    def forget_all_but_lately(self) -> None:
        self._slow[:] = self._quick

    def move(self, samples: int) -> None:
        for sums in (self._slow, self._quick):
            sums[:] = np.roll(sums, samples)

    def height_near(
        self, lag_samples: int, within_samples: int, lately: bool = False
    ) -> float:
        """Over the long memory or the short one, as of the last search."""
        at = lag_samples - FIRST_LAG
        near = slice(max(at - within_samples, 0), at + within_samples + 1)
        sums = self._quick if lately else self._slow
        return float(abs(sums[near] * self._weights[near]).max())

    def _best(self, sums: Singles, heights: Singles, found_samples: int | None) -> Peak:
        def peak_in(part: int) -> Peak:
            return Peak(*_peak_in(sums, self._weights, part))

        highest = peak_in(int(heights.argmax()))
        if not self._repeats:
            return highest
        return self._repeats.choose(highest, heights, peak_in, found_samples)

    def _add_hop(self, correlate: bool) -> float:
        _cut(self._samples, _WINDOW, self._frames)
        self._fourier.forward(self._frames, self._spectra, 2)
        parts = self._parts if correlate else 0
        self._filled, self._hops = HOP, self._hops + 1
        self.hops_unsearched += 1
        activity = _add_frame(
            self._spectra, self._rings, self._cross[:parts], self._far_level, self._hops
        )
        if self._repeats:
            self._repeats.add_hop(self._samples[0, :HOP], float(self._far_level[0]))
        return activity


@pinned
def _cut(samples: Floats, window: Floats, out: Singles) -> None:
    """Window both frames, and trim the mic's clicks: they would fill every weak bin."""
    far, mic = samples[0], samples[1]
    sums = deviations = splat(0.0)
    for n in range(0, _SIZE, SINGLES // 2):
        sums += load(mic, n)
    mean = total(sums) / _SIZE
    for n in range(0, _SIZE, SINGLES // 2):
        deviations += larger(load(mic, n) - mean, mean - load(mic, n))
    limit = _MAX_DEVIATIONS * total(deviations) / _SIZE
    for n in range(_SIZE):
        out[0, n] = far[n] * window[n]
        out[1, n] = min(max(mic[n] - mean, -limit), limit) * window[n]
    for n in range(HOP):
        far[n], mic[n] = far[HOP + n], mic[HOP + n]


@helper
def _whiten(spectrum: Singles, least: float, out: Singles) -> tuple[float, float]:
    """Returns the mean magnitude, and the floor that was added to each."""
    largest = summed = 0.0
    for k in range(_LOW_BIN, _HIGH_BIN, SINGLES):
        real, imag = load(spectrum, (0, k)), load(spectrum, (1, k))
        store(out, (0, k), root(real * real + imag * imag))
    for k in range(_LOW_BIN, _HIGH_BIN):
        largest, summed = max(largest, out[0, k]), summed + out[0, k]
    mean = summed / (_HIGH_BIN - _LOW_BIN)
    floor = _LEAKAGE * largest + (_QUIET * max(mean, least) if least >= 0 else 0.0)
    for k in range(_LOW_BIN, _HIGH_BIN, SINGLES):
        scale = 1 / (load(out, (0, k)) + (floor + 1e-12))
        for plane in range(2):
            store(out, (plane, k), scale * load(spectrum, (plane, k)))
    return mean, floor


@pinned
def _add_frame(
    spectra: Singles, rings: Singles, cross: Singles, far_level: Floats, hop: int
) -> float:
    """Add a far and a mic spectrum. Returns the far end's activity, from 0 to 1."""
    ring, usual = rings.shape[1], min(_LEVEL_DECAY * far_level[0], _LOUDEST)
    mean, floor = _whiten(spectra[0], usual, rings[0, hop % ring])
    far_level[0] = max(mean, usual)
    _whiten(spectra[1], -1.0, rings[1, hop % ring])
    for index in range(len(cross)):
        part, sums = index - _EARLY_PARTS, cross[index]
        x, y = (
            rings[0, (hop - max(part, 0)) % ring],
            rings[1, (hop + min(part, 0)) % ring],
        )
        for k in range(_LOW_BIN, _HIGH_BIN, SINGLES):
            a, b = load(x, (0, k)), load(x, (1, k))
            c, d = load(y, (0, k)), load(y, (1, k))
            store(sums, (0, k), load(sums, (0, k)) + a * c + b * d)
            store(sums, (1, k), load(sums, (1, k)) + a * d - b * c)
    return mean / (mean + 10 * floor + 1e-4)


@pinned
def _add_lags(
    news: Singles, weights: Singles, sums: Singles, heights: Singles, kept: float
) -> None:
    """Fade `sums`, add the parts in `news`, and note each part's highest peak."""
    for part in range(len(heights)):
        tallest = splat(np.float32(0))
        for n in range(0, HOP, SINGLES):
            at, new = part * HOP + n, load(news, (part, (n - HOP // 2) % _SIZE))
            value = kept * load(sums, at) + new / _SIZE + 1e-15  # never subnormal
            store(sums, at, value)
            tallest = larger(tallest, larger(value, 0 - value) * load(weights, at))
        store(news, (part, HOP), tallest)  # those lags are of no use
        heights[part] = 0
        for lane in range(SINGLES):
            heights[part] = max(heights[part], news[part, HOP + lane])


@pinned
def _peak_in(sums: Singles, weights: Singles, part: int) -> tuple[int, float, float]:
    """The fields of the `Peak` of one part."""
    peak, height, power = part * HOP, 0.0, 1e-9
    for at in range(part * HOP, (part + 1) * HOP):
        power += sums[at] ** 2
        if abs(sums[at]) * weights[at] > height:
            peak, height = at, abs(sums[at]) * weights[at]
    return peak + FIRST_LAG, height, abs(sums[peak]) / math.sqrt(power / HOP)
