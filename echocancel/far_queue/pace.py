"""Tells a mic that left audio out from one that is only late, by when its blocks come.

Both show as a gap. After a stall the blocks come in a burst, and make up for it. A
caller who sent nothing in silence goes on at the usual pace, and never does. A program
that works through a recording is faster or slower than that pace, and is left alone.

The first block after a gap cannot tell which it was. A mic that runs in real time is
taken to have stalled, unless its last gap was left out, or this is a long one that
began in silence.
"""

import math

_PAUSE_S = 1.0  # after a shorter one, any other mic's buffer has lost nothing
_GAP_S = 0.1  # a shorter one may be a network's jitter
_HITCH_S = 0.015  # a block no later than this is on time
_WATCH_S = 0.035  # two packets on time: the usual pace
_BURST_SPEED = 1.5  # times real time
_LIVE_S = 1.0  # of audio, for which the usual pace is remembered
_BURST_DUE_S = 0.5  # after a pause


class MicPace:
    def __init__(self) -> None:
        self.late_s = 0.0
        """How far the mic is behind the clock."""
        self.left_out = False
        """Whether the last block showed that the mic will not make up for a gap."""
        self.gained_s = 0.0
        """What a burst has made up of a pause, once that is more than jitter gives."""
        self._arrived_at_s = -math.inf
        self._block_s = self._watched_from_s = self._watched_audio_s = 0.0
        self._since_usual_s = math.inf
        self._after_gap = self._leaves_out = self._idle = False
        self._paused_until_s = -math.inf
        self._since_pause_s = 0.0  # of audio

    def arrive(self, now_s: float, block_s: float) -> None:
        wait_s = now_s - self._arrived_at_s - block_s
        self._arrived_at_s, self._block_s = now_s, block_s
        self._since_usual_s += block_s
        self._since_pause_s += block_s
        self.left_out, self.gained_s = False, 0.0
        paused = wait_s > _PAUSE_S and (self._idle or not self._live)
        self._idle = False
        if paused or (wait_s > _GAP_S and self._leaves_out and self._live):
            self._paused_until_s, self._since_pause_s = now_s, 0.0
            self._write_off(shown=wait_s < math.inf)
        elif not 0 <= wait_s <= _HITCH_S:
            self.late_s = max(self.late_s + wait_s, 0.0)
            self._after_gap |= wait_s > _GAP_S
            self._after_gap &= self.late_s > _GAP_S - _HITCH_S
        if self.may_burst(now_s):
            gained_s = self._since_pause_s - (now_s - self._paused_until_s)
            if gained_s > _GAP_S:
                self.gained_s, self._leaves_out = gained_s, False
        self._watch(now_s, on_time=wait_s <= _HITCH_S)

    def may_burst(self, now_s: float) -> bool:
        """Whether the last pause may yet turn out to have been a stall."""
        return now_s - self._paused_until_s < _BURST_DUE_S

    def owe(self, late_s: float) -> None:
        """The last pause was a stall after all, and `late_s` of it are to come."""
        self.late_s, self._after_gap = max(late_s, 0.0), late_s > _GAP_S
        self._paused_until_s = -math.inf

    def idle(self) -> None:
        """Nothing plays, so what slight hitches have added up to no longer matters."""
        self._idle = True
        if not self._after_gap:
            self.late_s = 0.0

    def has_paused(self, now_s: float) -> bool:
        return now_s - self._arrived_at_s > _PAUSE_S

    def is_overdue(self, now_s: float) -> bool:
        """Whether a mic that ran in real time is in a gap, or has yet to make it up."""
        in_gap = now_s - self._arrived_at_s - self._block_s > _GAP_S
        return self._live and (in_gap or self._after_gap)

    @property
    def _live(self) -> bool:
        return self._since_usual_s < _LIVE_S

    def _watch(self, now_s: float, on_time: bool) -> None:
        self._watched_audio_s += self._block_s
        watched_s = now_s - self._watched_from_s
        if on_time and watched_s < _WATCH_S:
            return
        if on_time and self._watched_audio_s < _BURST_SPEED * watched_s:
            self._since_usual_s = 0.0
            if self._after_gap:
                self._write_off(shown=True)
        self._watched_from_s, self._watched_audio_s = now_s, 0.0

    def _write_off(self, shown: bool) -> None:
        self._leaves_out = shown  # the wait for a first block shows nothing
        self.left_out, self.late_s, self._after_gap = True, 0.0, False
