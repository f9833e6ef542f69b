"""Tells the far end's echo in the mic from the near end's voice in the far track.

Both make the tracks match, but lining up on a voice that returns would cancel the
talker. So each lag is weighed, in points: above zero speaks for an echo, below for a
return. Times and lags are samples at 8 kHz.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from echocancel.files.align.follower import MIN_SLIP, WINDOW, Match
from echocancel.files.align.likeness import Likeness, holds_too, measure_likeness
from echocancel.files.align.scan import RATE_HZ, Scan

_ROUND_TRIP = 5 * RATE_HZ // 2  # the longest: both ends' echo delays, and the network's
_SURE_CREST, _SURE_MATCHES = 10.0, 3  # either makes a lag more than chance
_OPEN_LAGS = 4  # an echo and a return, on each side of a slip
_LENDERS = 8  # lags on each side in time; levels change over a long call
_SAME_DB = 5.0  # a slip keeps the levels, to within what other words change
_FAINT_FAR_DB = -35.0  # calls are played louder than this, and returns often are not

# Points. Those named _A_ are for each unit of their measure.
_ENOUGH = 0.5  # to follow a lag
_CERTAIN = 3.0  # to leave one without a word; also the most that another lag lends
_A_TAIL_DB = 2.0  # real rooms give 0.3 to 7 dB, of which this range counts:
_CHANCE_TAIL_DB, _FULL_TAIL_DB = 0.2, 3.0
_A_WHOLE_SHARE = 5.0  # of one track's sound, that the other lacks
_A_LEVEL_DB = 0.1  # a copy tends to be the quieter, but recording levels vary widely
_IN_REACH = 5.0  # tracks that start together put an echo there, and never a return
_STARTED_APART = 2.0  # then any lag may be either, and echo is the commoner
_A_SIGN = 2.5  # each, that a lag is the return of its neighbour's echo


class Directions(NamedTuple):
    echoes: list[Match]
    returns: list[Match]
    unsure: list[Match]
    """Those of `returns` that may be an echo after all."""


@dataclass(eq=False)
class _Lag:
    """The matches at one lag, even if others come between them."""

    matches: list[Match] = field(default_factory=list)
    spans: list[range] = field(default_factory=list)
    """For each unbroken row of them, the windows of the mic in which it may hold."""


def sort_matches(
    matches: list[Match], far: Scan, mic: Scan, reach: range
) -> Directions:
    """`reach` holds the lags that a canceller finds by itself."""
    rows = _rows(matches)
    owners = _gather(rows, far, mic)
    lags = list(dict.fromkeys(owners))
    in_reach = [lag for lag in lags if round(lag.matches[0].lag) in reach]
    if lags == in_reach[:1]:
        return Directions(_merged(lags), [], [])
    likeness = {lag: measure_likeness(far, mic, lag.matches, lag.spans) for lag in lags}
    signs = _compare_neighbours(rows, owners, likeness, far, mic)
    evidence = {
        lag: _own_evidence(likeness[lag]) + _A_SIGN * signs[lag] for lag in lags
    }
    guesses = {lag: _guess(lag, likeness[lag]) for lag in lags}
    if lags[0] in in_reach:
        guesses[lags[0]] = _IN_REACH

    def weigh(n: int, lag: _Lag) -> float:
        """A slip keeps the gain, so the surest lag of that gain outweighs a guess."""
        lent = (
            min(max(evidence[other] + guesses[other], -_CERTAIN), _CERTAIN)
            for other in lags[max(n - _LENDERS, 0) : n + _LENDERS + 1]
            if other is not lag
            and abs(likeness[other].gain_over_db(likeness[lag])) < _SAME_DB
        )
        fitting = (points for points in lent if points * signs[lag] >= 0)
        return evidence[lag] + max([guesses[lag], *fitting], key=abs)

    points = {lag: weigh(n, lag) for n, lag in enumerate(lags)}
    echoes = [lag for lag in lags if points[lag] > _ENOUGH] or in_reach[:1]
    returns = [lag for lag in lags if lag not in echoes]
    unsure = [lag for lag in returns if points[lag] > -_CERTAIN and signs[lag] >= -1]
    return Directions(_merged(echoes), _merged(returns), _merged(unsure))


def _rows(matches: list[Match]) -> list[list[Match]]:
    """The unbroken rows of matches at one lag, but for those that chance may give."""
    rows: list[list[Match]] = []
    for match in matches:
        if not rows or abs(match.lag - rows[-1][-1].lag) >= MIN_SLIP:
            rows.append([])
        rows[-1].append(match)
    return [
        row
        for row in rows
        if len(row) >= _SURE_MATCHES or max(m.crest for m in row) >= _SURE_CREST
    ]


def _gather(rows: list[list[Match]], far: Scan, mic: Scan) -> list[_Lag]:
    """The lag that each row belongs to."""
    owners: list[_Lag] = []
    for n, row in enumerate(rows):
        first, last = row[0], row[-1]
        recent = reversed(owners[-_OPEN_LAGS:])
        same = (o for o in recent if abs(o.matches[-1].lag - first.lag) < MIN_SLIP)
        owners.append(lag := next(same, _Lag()))
        # It may hold until either track ends, or is claimed by another row.
        start, stop = max(first.lag, 0), min(far.frames + last.lag, mic.frames)
        if n:
            before = rows[n - 1][-1]
            start = before.stop + max(first.lag - before.lag, 0)
        if n + 1 < len(rows):
            after = rows[n + 1][0]
            stop = after.start + min(last.lag - after.lag, 0)
        start = min(round(start), first.middle_window + WINDOW)
        lag.spans.append(range(start, max(round(stop) - WINDOW, start) + 1, WINDOW))
        lag.matches += row
    return owners


def _own_evidence(likeness: Likeness) -> float:
    tail_db = np.clip(abs(likeness.tail_db) - _CHANCE_TAIL_DB, 0, _FULL_TAIL_DB)
    # Roots, as a source that lacks even a little of its copy is telling.
    lacking = np.sqrt(likeness.mic_only) - np.sqrt(likeness.far_only)
    return (
        _A_TAIL_DB * np.copysign(tail_db, likeness.tail_db) + _A_WHOLE_SHARE * lacking
    )


def _guess(lag: _Lag, likeness: Likeness) -> float:
    may_start_together = -_ROUND_TRIP < lag.matches[0].lag < 0
    against_db = max(likeness.gain_db, _FAINT_FAR_DB - likeness.far_db)
    return (0 if may_start_together else _STARTED_APART) - _A_LEVEL_DB * against_db


def _compare_neighbours(
    rows: list[list[Match]],
    owners: list[_Lag],
    likeness: dict[_Lag, Likeness],
    far: Scan,
    mic: Scan,
) -> dict[_Lag, int]:
    """Less than zero by each sign that a lag is the return of a higher one, not a slip.

    That higher lag gets 1. A slip ends the old lag, and keeps the gain. A return's gain
    is above the echo's by the loss of the whole loop, whatever the recording levels.
    But a loudspeaker that is turned up raises the gain too, so one sign is little.
    """
    signs = dict.fromkeys(owners, 0)
    steps = (after[0].lag - before[-1].lag for before, after in pairwise(rows))
    for pair, step in dict(zip(pairwise(owners), steps, strict=True)).items():
        low, high = pair if step > 0 else pair[::-1]
        if low is high or (step := abs(step)) > _ROUND_TRIP:
            continue
        are_simultaneous = holds_too(far, mic, low.matches, step) or holds_too(
            far, mic, high.matches, -step
        )
        is_louder = likeness[low].gain_over_db(likeness[high]) > _SAME_DB
        take_turns = all(a.matches[0] < b.matches[-1] for a, b in (pair, pair[::-1]))
        far_is_fainter = likeness[low].far_db < likeness[high].far_db - _SAME_DB
        # A loop that loses little gives both ways one gain.
        looks_backward = take_turns and _own_evidence(likeness[low]) < -_A_SIGN / 2
        if are_simultaneous or is_louder or looks_backward:
            count = 3 * are_simultaneous + is_louder + take_turns + far_is_fainter
            signs[low], signs[high] = min(signs[low], -count), signs[high] or 1
    return signs


def _merged(lags: list[_Lag]) -> list[Match]:
    return sorted((m for lag in lags for m in lag.matches), key=lambda m: m.time)
