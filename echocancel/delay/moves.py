"""When to search for an echo whose delay may have moved at a stroke.

That happens at each reply of a voice agent, as the caller's playout buffer starts
anew, and within a reply when that buffer runs dry. A search is costly, so it is made
only while the filter leaves sound, and a move is the likely cause.
"""

from echocancel.delay.move_search import LONGEST_FRAMES
from echocancel.limits import HOP_MS
from echocancel.numerics.compile.state import State

_QUICK_FRAMES, _SLOW_FRAMES = 2, 8  # between two looks; both divide a period
_SHORTEST_FRAMES = 96 // HOP_MS  # of mic in one search; in less, a vowel can match
_LONGEST_WAIT_FRAMES = 64 // HOP_MS  # between two searches
_EXPECTED_FRAMES = 1500 // HOP_MS  # a move, and a reply's opening silence
_FINDING_FRAMES = 32 // HOP_MS  # of trouble, in which a search finds most moves
_WORKING_SHARE = 0.7  # of the mic's energy: at a wrong delay the filter leaves it all
_AUDIBLE_SHARE = 1e-3  # of the loudest echo lately
_PEAK_DECAY = 0.999  # a look at echo


class MoveWatch(State):
    step_frames: int  # `look` is due at each multiple of this; 0 until the first break
    knows_path: bool  # there is one to search with
    _frames: int  # since the last look, with their energies
    _error_sum: float
    _mic_sum: float
    _echo_peak: float  # a frame's energy
    _expected_frames: int
    _troubled_frames: int
    _unsearched_frames: int

    def expect(self, lag_frames: int) -> None:
        """The far end goes on after a break, whose echo is due in `lag_frames`."""
        self._expected_frames = _EXPECTED_FRAMES + lag_frames
        self.step_frames, self._troubled_frames = _QUICK_FRAMES, 0

    def add_frame(self, error_energy: float, mic_energy: float) -> None:
        if self.step_frames:
            self._frames += 1
            self._error_sum += error_energy
            self._mic_sum += mic_energy

    def may_be_moving(self, error_energy: float, mic_energy: float) -> bool:
        """Whether what the filter leaves of a frame may be a move not yet found."""
        early = self._expected_frames > 0 and self._troubled_frames < _FINDING_FRAMES
        return early and error_energy > _WORKING_SHARE * mic_energy

    def look(self, astray: bool) -> bool:
        """Whether to search. An echo that moves soon leads the filter `astray`."""
        frames = self._frames
        error, mic = self._error_sum / frames, self._mic_sum / frames
        self._frames, self._error_sum, self._mic_sum = 0, 0.0, 0.0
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
        suspect = self.knows_path and (self._expected_frames > 0 or astray)
        self.step_frames = _QUICK_FRAMES if suspect else _SLOW_FRAMES
        # The longer that searches have failed, the less a few more frames will add.
        wait_frames = min(self._troubled_frames // 4, _LONGEST_WAIT_FRAMES)
        return troubled and suspect and self._unsearched_frames >= wait_frames

    def start_search(self) -> int:
        """Returns how many frames of the mic it should match."""
        self._unsearched_frames = 0
        return min(max(self._troubled_frames, _SHORTEST_FRAMES), LONGEST_FRAMES)

    def has_moved(self) -> None:
        self._troubled_frames = 0
