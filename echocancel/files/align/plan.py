"""How a far track must be moved for its echo to keep one lag all through the mic."""

from collections.abc import Iterator
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from echocancel.files.align.drift import Drift, measure_drift
from echocancel.files.align.follower import (
    MAX_LAG,
    MIN_SLIP,
    STEP,
    Match,
    OnProgress,
    find_matches,
)
from echocancel.files.align.scan import RATE_HZ, Scan, find_peak
from echocancel.files.align.splice import Patch, Run, Splicer
from echocancel.files.timeline import PLAYING_SHARE, SILENT_POWER

# Lags and times are samples at 8 kHz, unless their names say otherwise.
_ALIGNED_LAG = RATE_HZ // 50  # a path may start before its strongest tap
# That tap may lie a little outside the range of a canceller's bulk delay.
_EARLIEST, _LATEST = -1.5, MAX_LAG + RATE_HZ // 50
_HARMLESS_DRIFT = RATE_HZ // 1000  # in all, even to a lag near zero
_SURE_CREST, _SURE_MATCHES = 10.0, 3  # either makes a lag more than chance
_EDGE_MATCHES = 7  # that measure the lag on one side of a slip
_WHOLE_FRAMES = 0.15  # a slip this near to whole frames of the mic is just that
_ROOM_DRIFT_PPM = 300  # room mode follows this much by itself
_BACKWARD_POWER = 4.0  # an echo is at least 6 dB down
_LOST_STEPS = 10  # 5 s of far-end sound; a talker can hide the echo for less
_DIRECTION_WINDOW, _DIRECTION_WINDOWS = 4 * RATE_HZ, 15


class Slip(NamedTuple):
    """At `at_s` in the mic, the echo's lag grew by `by_s`."""

    at_s: float
    by_s: float
    cut_s: float
    """When the far end, as the canceller gets it, leaves its old offset."""
    gap_s: float
    """The silence that it gets before the new one."""
    patches: list[Patch]


class Alignment(NamedTuple):
    offset_s: float = 0.0
    """By how much to delay the far end at the start."""
    lead_s: float | None = None
    """By how much the mic leads, if the echo runs backwards."""
    slips: tuple[Slip, ...] = ()
    drift: Drift = Drift()
    lost_s: tuple[tuple[float, float], ...] = ()
    """From when to when the far end plays, and its echo is no longer found."""

    @property
    def moves_far(self) -> bool:
        return bool(self.offset_s or self.slips or self.drift.ppm)


def find_alignment(
    far: Scan, mic: Scan, mic_rate: int, mode: str, on_progress: OnProgress
) -> Alignment:
    """The far end is left as it is if a canceller in `mode` can follow its echo."""
    if not (matches := _credible(find_matches(far, mic, on_progress), far, mic)):
        return Alignment()
    drift = measure_drift(matches, mic.frames)
    times, lags = np.array([(seen.time, seen.lag) for seen in matches]).T
    runs = _runs(matches, (lags - drift.at(times)).tolist())
    lag = runs[0].first_lag
    offset_s = 0.0
    if not _EARLIEST <= lag <= _LATEST:
        offset_s = round((lag - _ALIGNED_LAG) / RATE_HZ, 3)
    grid_hz = None if drift.ppm else mic_rate
    slips = _slips(runs, Splicer(far, mic, drift), offset_s * RATE_HZ, grid_hz)
    found = Alignment(offset_s, slips=tuple(slips))
    if mode == "line" or found.moves_far or _outruns_room_mode(drift, lag):
        found = found._replace(drift=drift)
    if -_LATEST <= lag < _EARLIEST:
        found = found._replace(lead_s=-lag / RATE_HZ)
    return found._replace(lost_s=tuple(_lost(matches, found.slips, far, mic)))


def echo_direction(first: Scan, second: Scan) -> int:
    """1 if only `second` echoes the other, -1 if only `first` does, else 0."""
    signs: list[int] = []
    for start in range(0, second.frames, _DIRECTION_WINDOW):
        sound = second.white(start, _DIRECTION_WINDOW)
        if peak := find_peak(first, sound, start, range(-_LATEST, _LATEST), 0):
            signs.append(int(np.sign(peak.lag)))
        if len(signs) == _DIRECTION_WINDOWS:
            break
    return signs[0] if len(set(signs)) == 1 else 0


def _credible(matches: list[Match], far: Scan, mic: Scan) -> list[Match]:
    """Without chance matches, and the near end's echo in the far track."""
    groups: list[list[Match]] = []
    for seen in matches:
        if not groups or abs(seen.lag - groups[-1][-1].lag) >= MIN_SLIP:
            groups.append([])
        groups[-1].append(seen)
    groups = [
        group
        for group in groups
        if len(group) >= _SURE_MATCHES or max(s.crest for s in group) >= _SURE_CREST
    ]

    def powers(seen: Match) -> tuple[float, float]:
        return _far_power(far, seen), mic.power(seen.start, seen.stop - seen.start)

    levels = [np.median([powers(seen) for seen in group], axis=0) for group in groups]

    def is_backward(one: int, other: int) -> bool:
        """A slip keeps the levels; when the talker changes ends, they swap."""
        (far_power, mic_power), (other_far, other_mic) = levels[one], levels[other]
        return (
            0 < groups[other][0].lag - groups[one][0].lag < 2 * MAX_LAG
            and _BACKWARD_POWER * far_power < min(mic_power, other_far)
            and _BACKWARD_POWER * far_power * other_mic < mic_power * other_far
        )

    return [
        seen
        for one, group in enumerate(groups)
        if not any(
            is_backward(one, n) for n in (one - 1, one + 1) if 0 <= n < len(groups)
        )
        for seen in group
    ]


def _far_power(far: Scan, seen: Match) -> float:
    return far.power(seen.start - round(seen.lag), seen.stop - seen.start)


def _runs(matches: list[Match], lags: list[float]) -> list[Run]:
    """The stretches between slips. Small jumps in `lags` make one once they add up."""
    runs, first = [], 0
    for stop in range(1, len(lags) + 1):
        if stop < len(lags) and all(
            abs(lags[stop] - lags[n]) < MIN_SLIP for n in (first, stop - 1)
        ):
            continue
        own = lags[first:stop]
        edges = median(own[:_EDGE_MATCHES]), median(own[-_EDGE_MATCHES:])
        runs.append(Run(matches[first], matches[stop - 1], *edges))
        first = stop
    return runs


def _slips(
    runs: list[Run], splicer: Splicer, offset: float, grid_hz: int | None
) -> Iterator[Slip]:
    """The canceller sees each run's lag less the offset, which the slips add to."""
    first_seen = runs[0].first_lag - offset
    for before, after in pairwise(runs):
        step, seen = after.first_lag - before.last_lag, round(before.last_lag - offset)
        by = step if abs(step) >= MIN_SLIP else after.first_lag - offset - first_seen
        if grid_hz:
            whole = round(by * grid_hz / RATE_HZ) * RATE_HZ / grid_hz
            by = whole if abs(whole - by) < _WHOLE_FRAMES else by
        old = offset + seen
        new = old + (by if abs(step) >= MIN_SLIP else step)
        at, gap, patches = splicer.splice(
            before._replace(last_lag=old), after._replace(first_lag=new)
        )
        offset += by
        at_s, by_s, cut_s, gap_s = (n / RATE_HZ for n in (at, by, at - seen, gap))
        yield Slip(at_s, by_s, cut_s, gap_s, patches)


def _outruns_room_mode(drift: Drift, lag: float) -> bool:
    drifted = drift.lags_s[-1] * RATE_HZ
    is_in_reach = min(lag - _HARMLESS_DRIFT, _ALIGNED_LAG) < lag + drifted < _LATEST
    return abs(drift.ppm) > _ROOM_DRIFT_PPM or not is_in_reach


def _lost(
    matches: list[Match], slips: tuple[Slip, ...], far: Scan, mic: Scan
) -> Iterator[tuple[float, float]]:
    usual = median(_far_power(far, seen) for seen in matches)
    quiet = max(PLAYING_SHARE * usual, SILENT_POWER)
    for seen, following in zip(matches, [*matches[1:], None], strict=True):
        stop = following.start if following else mic.frames
        if stop - seen.stop < _LOST_STEPS * STEP:
            continue
        times = np.arange(seen.stop, stop - STEP + 1, STEP)
        lags = np.full(len(times), seen.lag)
        for slip in slips:
            if seen.start <= (at := slip.at_s * RATE_HZ) <= stop + 2 * STEP:
                lags[times >= at] = (following or seen).lag
                lags[(times + STEP > at) & (times < at + slip.gap_s * RATE_HZ)] = np.nan
        playing = [
            time
            for time, lag in zip(times.tolist(), lags.tolist(), strict=True)
            if np.isfinite(lag) and far.power(time - round(lag), STEP) > quiet
        ]
        if len(playing) >= _LOST_STEPS:
            yield playing[0] / RATE_HZ, (playing[-1] + STEP) / RATE_HZ
