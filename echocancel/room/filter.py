"""JO-S-RRLS in subbands: one short complex filter a band, eight bands at a time."""

import math
from typing import NamedTuple

import numpy as np

from echocancel.numerics.arrays import Floats, Singles, Spectra
from echocancel.numerics.jit import helper, inlined, kernel, pinned
from echocancel.numerics.lanes import load, total
from echocancel.paper.criteria import power_weight, track_noise_power
from echocancel.room import subband_rls as rls
from echocancel.room.review import (
    HURRIED_REVIEWS,
    SETTLED_REVIEWS,
    TREND_DECAY,
    USUAL_AGILITY,
    new_review,
    review_filter,
)
from echocancel.room.state import (
    DISTORTION_TAPS,
    FIRST_TAP,
    REVIEW_FRAMES,
    TINY_POWER,
    RoomState,
    new_state,
    power,
)
from echocancel.room.subband_rls import BANDS, get, put

# Overlapping frames mostly repeat each other, so the filter learns from a part of them.
# Air and walls soak up high frequencies first, and speech has little there.
_TIERS = (  # up to Hz, share of the tail modelled, frames from one update to the next
    (8_000, 1.0, 2),
    (24_500, 0.5, 4),
    (math.inf, 0.0, 8),
)
_HURRIED_GROUPS = 8  # to 4 kHz: a filter that starts over learns from every frame
_MIN_TAPS = 10
_LEAKAGE = 1e-6

_PRIOR_DECAY_DB = 30  # over the filter's length
_EARLY_PRIOR = 0.1  # of taps before the strongest echo
_DISTORTION_PRIOR = 1e-3

_NOISE_SMOOTHING = 0.3  # these four are for one update
_USUAL_ECHO_SMOOTHING = 0.008
_FAR_SMOOTHING = 0.2
_FAR_PEAK_DECAY = 0.999
# Devices gate and compress, so a quiet frame is not as exact as its error suggests.
_TRUST_IN_ECHO = 2e-3
_ROUNDING_MARGIN = 1e-4  # keeps P definite in single precision
_PHASE_NOISE = 0.01
_LOUDEST = 0.1  # more is not remembered, or one wild block would linger for minutes

_FIRST_BAND_ABOVE_HUM = 2
_IMPULSE_RISE = 50.0
_IMPULSE_SHARE = 0.1  # of the echo's power

# Rows of the scratch that carries values between lanes and single bands.
_ECHO, _TREND, _VARIANCE, _STEP, _ROOT = range(5)


class Timing(NamedTuple):
    """In samples; positive where the echo comes later than it did."""

    slip: float  # of the echo against its estimate
    movement: float  # of the estimate itself, a frame
    variance: float  # of `slip`


class RoomFilter:
    def __init__(self, bands: int, band_hz: float, taps: int) -> None:
        self._bands, self.taps = bands, taps
        tiers = [
            next(tier for tier in _TIERS if band * band_hz < tier[0])
            for band in range(0, bands, BANDS)
        ]
        sizes = [
            FIRST_TAP + max(round(taps * share), _MIN_TAPS) for _, share, _ in tiers
        ]
        self._state = new_state(np.array(sizes), np.array([tier[2] for tier in tiers]))
        self._review = new_review(self._state)
        self._open(np.ones(taps))

    @property
    def weights(self) -> Spectra:
        """[tap, band]: the gain from each past frame of the far end to the echo."""
        w = self._state.w[:, FIRST_TAP:].swapaxes(0, 1)
        gains = w[..., :BANDS] - 1j * w[..., BANDS:]
        return gains.reshape(self.taps, -1)[:, : self._bands]

    @property
    def impulses(self) -> int:
        return int(self._state.scalars["impulses"][0])

    @property
    def path_changes(self) -> int:
        return int(self._state.scalars["path_changes"][0])

    def process(
        self, far: Spectra, mic: Spectra, adapt: bool
    ) -> tuple[Spectra, Singles]:
        """The error, and the echo power that the filter expects to be left in it.

        `mic` is [frame, band], and `far` is the same for each output of `distort`.
        """
        error, doubt = np.empty_like(mic), np.empty(mic.shape, np.float32)
        done = 0
        while done := _run(self._state, far, mic, error, doubt, done, adapt):
            review_filter(self._state, self._review)
        return error, doubt

    def move(self, frames: int, far: Spectra, peak_tap: int, same_path: bool) -> None:
        """Look `frames` further back, where the last `taps` frames were `far`.

        Taps that stay in view are kept, and for the `same_path` so is their part of P.
        """
        state, now = self._state, self._state.scalars[0]
        if not same_path:
            now["path_changes"] += now["calm_reviews"] > SETTLED_REVIEWS
            now["calm_reviews"] = 0
        for w, size in zip(state.w, state.sizes, strict=True):
            taps = w[FIRST_TAP:size]
            sources = np.arange(len(taps)) + frames
            in_view = (sources >= 0) & (sources < len(taps))
            taps[:] = taps[sources % len(taps)] * in_view[:, None]
            w[:FIRST_TAP] = 0
        newest_first = np.zeros((self.taps, len(state.bands)), np.complex64)
        newest_first[:, : self._bands] = far[::-1]
        grouped = newest_first.reshape(self.taps, -1, BANDS).swapaxes(0, 1)
        state.x[:, FIRST_TAP:] = np.concatenate((grouped.real, grouped.imag), axis=2)
        after = np.arange(self.taps) - peak_tap
        decay = 10 ** (-_PRIOR_DECAY_DB / 10 * np.maximum(after, 0) / self.taps)
        old_p = state.p.copy()
        self._open(np.where(after < -1, _EARLY_PRIOR, decay))
        for size in set(state.sizes) if same_path else ():
            i, j = np.tril_indices(max(size - FIRST_TAP - frames, 0))
            starts = state.starts[:-1][state.sizes == size, None]
            source = rls.position(i + FIRST_TAP + frames, j + FIRST_TAP + frames)
            state.p[starts + rls.position(i + FIRST_TAP, j + FIRST_TAP)] = old_p[
                starts + source
            ]

    def take_timing(self, radians: Floats) -> Timing:
        """What the phases since the last call say, for bands at `radians` a sample."""
        bands = self._state.bands[: self._bands]
        information = float(bands["phase_weight"] @ radians**2) + TINY_POWER
        slip = -float(bands["error_phase"] @ radians) / information
        trend = -float(bands["trend_phase"] @ radians) / information
        bands["phase_weight"] = bands["error_phase"] = bands["trend_phase"] = 0
        # Overlapping frames and bands repeat each other about four times.
        return Timing(slip, trend * (1 - TREND_DECAY) / REVIEW_FRAMES, 4 / information)

    def take_error_share(self) -> float:
        """The error's power over the mic's, since the last call."""
        now = self._state.scalars[0]
        share = (now["error_sum"] + TINY_POWER) / (now["mic_sum"] + TINY_POWER)
        now["error_sum"] = now["mic_sum"] = 0
        return float(share)

    def _open(self, envelope: Floats) -> None:
        state, review = self._state, self._review
        review.prior[:FIRST_TAP] = _DISTORTION_PRIOR / DISTORTION_TAPS
        review.prior[FIRST_TAP:] = envelope / envelope.sum()
        review.agility.fill(USUAL_AGILITY)
        state.scalars["hurried_reviews"] = HURRIED_REVIEWS
        review.reviewed[:] = state.w
        for array in (state.p, state.pending, state.trend, review.recent):
            array.fill(0)
        for size, start in zip(state.sizes, state.starts, strict=False):
            i = np.arange(size)
            state.p[start + rls.position(i, i), :BANDS] = review.prior[:size, None]


@pinned
@kernel
def _run(
    state: RoomState,
    far: Spectra,
    mic: Spectra,
    error: Spectra,
    doubt: Singles,
    done: int,
    adapt: bool,
) -> int:
    """Go on from frame `done`. Returns where a review is due, or 0 at the end."""
    now, lanes = state.scalars[0], state.scratch[0]
    for frame in range(done, len(mic)):
        error_power = echo_power = mic_power = 0.0
        for group in range(len(state.sizes)):
            first = group * BANDS
            count = min(BANDS, mic.shape[1] - first)
            x, bands = state.x[group][: state.sizes[group]], state.bands[first:]
            _shift_in(x, far, frame, first, count)
            put(lanes, _ECHO, rls.inner(state.w[group][: len(x)], x))
            mics, errors = mic[frame][first:], error[frame][first : first + count]
            for lane in range(count):
                echo = _lane(lanes, _ECHO, lane)
                errors[lane] = mics[lane] - echo
                if first + lane >= _FIRST_BAND_ABOVE_HUM:
                    error_power += power(errors[lane])
                    echo_power += power(echo)
                    mic_power += power(mics[lane])
            hurry = now["hurried_reviews"] > 0 and group < _HURRIED_GROUPS
            if hurry or (now["frames"] + group) % state.strides[group] == 0:
                for lane in range(count):
                    _follow_far(bands[lane], power(_lane(x, FIRST_TAP, lane)))
                    bands[lane]["doubt"] = 0.0
                if _has_sound(state.energies, group, x[FIRST_TAP:]):
                    _update(state, group, mics, errors, adapt)
            for lane in range(count):
                doubt[frame, first + lane] = bands[lane]["doubt"]
        _count_impulse(now, error_power, echo_power)
        now["error_sum"] += error_power
        now["mic_sum"] += mic_power
        now["frames"] += 1
        if adapt and now["frames"] % REVIEW_FRAMES == 0:
            return frame + 1
    return 0


@inlined
def _update(
    state: RoomState, group: int, mic: Spectra, error: Spectra, adapt: bool
) -> None:
    """Eq. 5, 6 and 10a for one group, whose echo estimate is in the scratch."""
    size, lanes, gain = state.sizes[group], state.scratch[0], state.scratch[1]
    x, pending = state.x[group][:size], state.pending[group]
    spread = rls.sweep(state.p[state.starts[group] :], pending, x, gain)
    put(lanes, _TREND, rls.inner(state.trend[group][:size], x))
    put(lanes, _VARIANCE, (rls.inner(x, gain)[0], spread))
    for lane in range(BANDS):
        lanes[_STEP, lane] = lanes[_STEP, BANDS + lane] = lanes[_ROOT, lane] = 0.0
    for lane in range(len(error)):
        band = state.bands[group * BANDS + lane]
        band["doubt"] = max(lanes[_VARIANCE, lane], 0.0)
        # Digital silence is a muted or missing mic, not proof that there is no echo.
        if adapt and mic[lane] != 0:
            _weigh(band, lanes, lane, error[lane])
    rls.add_scaled(state.w[group][:size], get(lanes, _STEP), gain)
    scale = load(lanes, _ROOT)
    for i in range(size):
        real, imag = get(gain, i)
        put(pending, i, (real * scale, imag * scale))


@helper
def _lane(rows: Singles, i: int, lane: int) -> complex:
    return complex(rows[i, lane], rows[i, BANDS + lane])


@helper
def _shift_in(x: Singles, far: Spectra, frame: int, first: int, count: int) -> None:
    for i in range(len(x) - 1, 0, -1):
        put(x, i, get(x, i - 1))
    for signal in range(len(far)):
        row = (signal - 1) * DISTORTION_TAPS if signal else FIRST_TAP
        for lane in range(count):
            value = far[signal, frame, first + lane]
            x[row, lane], x[row, BANDS + lane] = value.real, value.imag


@helper
def _has_sound(energies: Floats, group: int, far: Singles) -> bool:
    """False for bands that hold only the window's leakage from the others."""
    energies[group] = total(rls.inner(far, far)[0])
    loudest = 0.0
    for energy in energies:
        loudest = max(loudest, energy)
    return energies[group] > _LEAKAGE * loudest


@helper
def _follow_far(band: np.void, far_power: float) -> None:
    band["far_power"] += _FAR_SMOOTHING * (far_power + TINY_POWER - band["far_power"])
    faded = min(_FAR_PEAK_DECAY * band["far_peak"], _LOUDEST)
    band["far_peak"] = max(band["far_power"], faded)


@helper
def _weigh(band: np.void, lanes: Singles, lane: int, error: complex) -> None:
    """One band's robust weight, and from it the step for w and for P."""
    echo, trend = _lane(lanes, _ECHO, lane), _lane(lanes, _TREND, lane)
    error_power, echo_power = power(error) + TINY_POWER, power(echo) + TINY_POWER
    usual = min(band["usual_echo_power"], _LOUDEST)
    band["usual_echo_power"] = usual + _USUAL_ECHO_SMOOTHING * (echo_power - usual)
    band["noise_power"] += _NOISE_SMOOTHING * (error_power - band["noise_power"])
    rounding = _ROUNDING_MARGIN * abs(lanes[_VARIANCE, BANDS + lane])
    noise_power = band["noise_power"] + _TRUST_IN_ECHO * usual + rounding
    q = power_weight(error_power, noise_power)
    step = q / (1 + q * band["doubt"])
    lanes[_STEP, lane] = step * error.real
    lanes[_STEP, BANDS + lane] = -step * error.imag
    lanes[_ROOT, lane] = math.sqrt(step)

    band["agreement"] += q * (error * trend.conjugate()).real
    band["trend_energy"] += q * power(trend)
    band["error_energy"] += q * error_power
    band["echo_energy"] += q * echo_power
    q /= 1 + q * _PHASE_NOISE * echo_power
    band["error_phase"] += q * (error * echo.conjugate()).imag
    band["trend_phase"] += q * (trend * echo.conjugate()).imag
    band["phase_weight"] += q * echo_power


@helper
def _count_impulse(now: np.void, error_power: float, echo_power: float) -> None:
    background = now["background_power"] + TINY_POWER
    loud = error_power > _IMPULSE_RISE * background + _IMPULSE_SHARE * echo_power
    learning = now["calm_reviews"] > 0 and echo_power > background
    now["impulses"] += loud and learning and not now["in_impulse"]
    now["in_impulse"] = loud
    now["background_power"] = track_noise_power(error_power, background)
