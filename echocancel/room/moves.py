"""Follows an echo whose delay moves at a stroke, and keeps the path that was learned.

That happens at each reply of a voice agent, as the caller's playout buffer starts
anew, and within a reply when that buffer runs dry.
"""

import math

from echocancel.numerics.arrays import Floats
from echocancel.room.filter.subband_filter import Lesson, RoomFilter
from echocancel.room.filterbank import HOP_MS, Filterbank
from echocancel.room.move_search import LONGEST_FRAMES, MoveSearch

_QUICK_FRAMES, _SLOW_FRAMES = 2, 8  # between two looks; both divide a period
_SHORTEST_FRAMES = 96 // HOP_MS  # of mic in one search; in less, a vowel can match
_LONGEST_WAIT_FRAMES = 64 // HOP_MS  # between two searches
_EXPECTED_FRAMES = 1500 // HOP_MS  # a move, and a reply's opening silence
_WORKING_SHARE = 0.7  # of the mic's energy: at a wrong delay the filter leaves it all
_USEFUL_SHARE = 0.5  # left over a period: a path worth going back to
_AUDIBLE_SHARE = 1e-3  # of the loudest echo lately
_PEAK_DECAY = 0.999  # a look at echo
_LEAST_MOVE_MS = 0.1  # less is drift, which the filter follows


class MoveFollower:
    """Searches only while the filter leaves sound, and a move is the likely cause."""

    def __init__(self, bank: Filterbank, room_filter: RoomFilter) -> None:
        self._bank, self._filter = bank, room_filter
        self._lesson: Lesson | None = None
        self._search: MoveSearch | None = None  # with the lesson's path
        self._step_frames = _SLOW_FRAMES
        self._energies, self._frames = room_filter.energies, room_filter.frames
        self._echo_peak = 0.0  # a frame's energy
        self._expected_frames = self._troubled_frames = self._unsearched_frames = 0

    @property
    def step_samples(self) -> int:
        """`look` is due at each multiple of this."""
        return self._step_frames * self._bank.hop

    def expect(self, heard: bool, lag_samples: float) -> None:
        """The far end goes on after a break, whose echo is due in `lag_samples`.

        `heard` tells whether the filter has had an echo to learn.
        """
        self._expected_frames = _EXPECTED_FRAMES + round(lag_samples / self._bank.hop)
        self._step_frames, self._troubled_frames = _QUICK_FRAMES, 0
        if heard and not self._lesson:
            self._lesson = self._filter.lesson()

    def end_period(self, heard: bool, error_share: float) -> None:
        self._energies = self._filter.energies
        if heard and error_share < _USEFUL_SHARE and not self._filter.astray:
            self._lesson, self._search = self._filter.lesson(), None

    def forget(self) -> None:
        """The filter's taps no longer mean what they did."""
        self._lesson = self._search = None

    def look(self) -> bool:
        """Whether it is time for `find`."""
        before, now = self._energies, self._filter.energies
        frames = self._filter.frames - self._frames
        self._energies, self._frames = now, self._filter.frames
        error, mic = (now[0] - before[0]) / frames, (now[1] - before[1]) / frames
        audible = mic > _AUDIBLE_SHARE * self._echo_peak
        troubled = audible and error > _WORKING_SHARE * mic
        if audible and not troubled:
            self._echo_peak = max(mic, _PEAK_DECAY * self._echo_peak)
            # Echo from before the break says nothing of the delay after it.
            if self._expected_frames <= _EXPECTED_FRAMES:
                self._expected_frames //= 2
        self._expected_frames = max(self._expected_frames - frames, 0)
        self._troubled_frames = self._troubled_frames + frames if troubled else 0
        self._unsearched_frames += frames
        # An echo that moves takes the filter's level down within a few frames.
        suspect = bool(self._lesson and (self._expected_frames or self._filter.astray))
        self._step_frames = _QUICK_FRAMES if suspect else _SLOW_FRAMES
        # The longer that searches have failed, the less a few more frames will add.
        wait_frames = min(self._troubled_frames // 4, _LONGEST_WAIT_FRAMES)
        return troubled and suspect and self._unsearched_frames >= wait_frames

    def find(
        self, far: Floats, mic: Floats, lag: float, least: float, most: float
    ) -> float:
        """The samples by which the echo has moved, or 0. A move restores the filter.

        `far` and `mic` end now, and the filter's first tap is at `lag`.
        """
        assert self._lesson
        bank, lesson, self._unsearched_frames = self._bank, self._lesson, 0
        if not self._search:
            weights = self._filter.weights_of(lesson.w, lesson.level)
            # A tap's response starts up to a frame before the tap.
            self._search = MoveSearch(
                bank.impulse_response(weights, bank.size), bank.hop
            )
        frames = min(max(self._troubled_frames, _SHORTEST_FRAMES), LONGEST_FRAMES)
        found = self._search.find(
            far,
            mic[-(frames + 1) * bank.hop :],
            round(lag) - bank.size,
            range(math.ceil(least), math.floor(most) + 1),
        )
        move = 0.0 if found is None else found + round(lag) - lag
        if abs(move) < _LEAST_MOVE_MS / HOP_MS * bank.hop:
            return 0.0
        self._filter.go_back_to(lesson)
        self._troubled_frames = 0
        return move
