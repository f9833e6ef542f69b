"""Finds where the far end plays, and its echo is neither matched nor removed."""

from array import array
from dataclasses import replace

import numpy as np

from echocancel.canceller import EchoCanceller
from echocancel.files.align.plan import Spans
from echocancel.files.timeline import STEPS_A_SECOND, Timeline
from echocancel.numerics.arrays import Floats
from echocancel.numerics.decibels import ratio_db
from echocancel.options import Options

WORKING_ERLE_DB = 6.0  # a canceller that removes less has no hold on the echo
_LOST_STEPS = 5 * STEPS_A_SECOND  # a talker can hide the echo for less
_LEARNING_STEPS = 8 * STEPS_A_SECOND


class LostEcho:
    """Takes a run's steps in order.

    Removed noise would pass for removed echo, and so would all that line mode mutes
    while it seeks the echo. So a second canceller, which does neither, runs on the
    stretches in question.
    """

    def __init__(self, unmatched_s: Spans, rate: int, options: Options) -> None:
        spans = (
            range(round(start * STEPS_A_SECOND), round(stop * STEPS_A_SECOND))
            for start, stop in unmatched_s
        )
        self._spans = [span for span in spans if len(span) >= _LOST_STEPS]
        self._erles_db = array("f")  # of the second canceller, for every step
        self._second = None
        mode = options.mode_at(rate)
        mutes = options.suppress and mode == "line"
        if self._spans and (options.denoise or mutes):
            suppress = options.suppress and not mutes
            plain = replace(options, mode=mode, suppress=suppress, denoise=False)
            self._second = EchoCanceller(rate, **plain.keywords)

    def add(self, far: Floats, mic: Floats) -> None:
        if not self._second:
            return
        step, erle_db = len(self._erles_db), 0.0
        if any(s.start - _LEARNING_STEPS <= step < s.stop for s in self._spans):
            out = self._second.process(far=far, mic=mic)
            erle_db = float(ratio_db(np.sum(mic**2), np.sum(out**2)))
        self._erles_db.append(erle_db)

    def spans_s(self, timeline: Timeline) -> Spans:
        erles_db = timeline.erle_curve_db
        is_due = np.isfinite(erles_db)
        if self._second:
            erles_db = np.array(self._erles_db)
        left = np.flatnonzero(is_due & (erles_db < WORKING_ERLE_DB))
        inside = (
            left[(span.start <= left) & (left < span.stop)] for span in self._spans
        )
        return tuple(
            (steps[0] / STEPS_A_SECOND, (steps[-1] + 1) / STEPS_A_SECOND)
            for steps in inside
            if len(steps) >= _LOST_STEPS
        )
