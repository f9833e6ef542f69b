"""Room mode: drift and bulk delay, subband filter, suppressor and guard."""

import math
from dataclasses import replace

import numpy as np

from echocancel.numerics.arrays import Floats
from echocancel.room.drift import DriftTracker
from echocancel.room.far_end import FarEnd
from echocancel.room.filter.adaptation import ERROR
from echocancel.room.filter.state import LOGGED_FRAMES
from echocancel.room.filter.steady_tone import SteadyTone
from echocancel.room.filter.subband_filter import RoomFilter
from echocancel.room.filterbank import HOP_MS, MAX_FRAMES, Block, Filterbank
from echocancel.room.long_echo import LongEcho
from echocancel.room.moves import MoveFollower
from echocancel.room.suppressor.gains import Suppressor
from echocancel.stages import correlator
from echocancel.stages.chain import PERIOD_MS, Chain, Settings
from echocancel.stages.history import History
from echocancel.stages.meter import variance
from echocancel.stages.resample import Resampler
from echocancel.stats import Stats

_PERIOD_FRAMES = PERIOD_MS // HOP_MS
# A subband echo starts before the true one, so the mic waits for a little more far end.
LOOKAHEAD_MS = 3
# The tap at which the strongest echo is put, and those to which it may stray.
_EARLIEST_TAP, _HOME_TAP, _LATEST_TAP = 2, 4, 8
_PERIODS_TO_SETTLE = 2
_PERIODS_TO_CONFIRM = 4  # a guess at the delay
_ENERGY_DECAY = 0.3  # a period: a pause after a word is no failure
# Old frames replayed for each new one: as many as leave a block well within its time.
_SLOWEST_REPLAY, _FASTEST_REPLAY = 2, 12
_REPLAY_CELLS = 125_000  # a new frame, about 0.3 ms
_CELLS_A_SAMPLE = 6  # what a frame's transforms cost, in cells
_LOST_SHARE = 0.75  # of the mic's energy: a filter that leaves more is worth little
# The suppressor looks a second into the past. It is shown a later echo as a usual one.
_SEEN_DELAY_MS, _USUAL_DELAY_MS = 1000, 300
_TRACKER_REACH_SAMPLES = 6  # it ignores the top of the band, so a short filter will do


class RoomChain(Chain):
    """`process` takes the far end as (frames,) or (2, frames)."""

    def __init__(self, settings: Settings) -> None:
        rate = settings.rate
        self._bank = bank = Filterbank(rate)
        period = _PERIOD_FRAMES * bank.hop
        taps = _HOME_TAP + math.ceil(settings.tail_ms / HOP_MS)
        span = (LOGGED_FRAMES + taps) * bank.hop + bank.size
        super().__init__(settings, period, span)
        longest = settings.max_delay_samples
        self._far_end = FarEnd(self._far, longest + period + span, period)
        self._lookahead = rate * LOOKAHEAD_MS // 1000
        self.latency_samples = bank.size - 1 + self._lookahead
        self._filter = RoomFilter(bank.bands, rate / bank.size, taps)
        self.suppressor = (
            Suppressor(bank.width, settings) if settings.suppress else None
        )
        self._drift = DriftTracker(rate, bank.hop, _PERIOD_FRAMES, longest)
        self._tone, self._long_echo = SteadyTone(), LongEcho(taps)
        self._far_down, self._mic_down = (
            Resampler(rate, correlator.RATE_HZ, period, _TRACKER_REACH_SAMPLES)
            for _ in range(2)
        )
        self._mic_past = History(2 * period + span, span)
        # A frame's last sample is due at once, so the others reach into the next hop.
        self._out = np.zeros(period + bank.hop - 1)
        self._ever_heard = self._bypassed = False
        self._energies = np.zeros(2)
        self._peak_tap: int | None = None
        self._calm_since = 0  # periods
        self._unseen_samples = 0  # of the delay, that are hidden from the suppressor
        # Frames yet to be replayed, and how many of the last ones are to be learned.
        self._behind = self._unlearned = self._replay_speed = 0
        self._moves: MoveFollower | None = None  # once the far end has resumed
        self._place_window()

    @property
    def stats(self) -> Stats:
        return replace(
            self._shared_stats,
            drift_ppm=self._drift.drift * 1e6,
            rejected_impulses=self._filter.impulses,
            long_echo=self._long_echo.found and self._heard,
        )

    @property
    def echo_path(self) -> Floats:
        lag = self._drift.offset_samples - self._lookahead
        return self._bank.impulse_response(self._filter.weights, lag)

    def resume(self, past: Floats) -> None:
        """The far end goes on after a break, so the echo's delay may move.

        `past` is what was played until now, if that is not what `process` was given.
        """
        for start in range(0, past.shape[-1], self._period_samples):
            self._far_end.append(past[..., start : start + self._period_samples])
        if past.size and not self._behind:
            self._refill(self._mic_past.end % self._bank.hop)
        if self._settings.delay_ms is None:
            self._moves = self._moves or MoveFollower(self._bank, self._filter)
            self._moves.expect(self._heard, self._drift.offset_samples)

    def process(self, far: Floats, mic: Floats, adapt: bool) -> Floats:
        out, done = np.empty(len(mic)), 0
        while done < len(mic):
            at = self._mic_past.end % self._period_samples
            step = self._moves.step_samples if self._moves else self._period_samples
            count = min(step - at % step, len(mic) - done)
            self._far_end.append(far[..., done : done + count])
            self._cancel(mic[done : done + count], at, adapt)
            out[done : done + count] = self._out[at : at + count]
            done += count
            if self._moves and (at + count) % step == 0:
                self._follow_move(self._moves, adapt)
            if at + count == self._period_samples:
                self._end_period(adapt)
        return out

    def _cancel(self, mic: Floats, at: int, adapt: bool) -> None:
        """Fill the period's output from index `at`; the far end is already there."""
        count, hop = len(mic), self._bank.hop
        self._mic_past.append(mic)
        if at == 0:
            self._out[: hop - 1] = self._out[self._period_samples :]
        first, stop = at // hop, (at + count) // hop
        while self._behind and first < stop:
            ago = at + count - (first + 1) * hop
            self._catch_up(ago + hop, self._drift.offsets[first], adapt)
            self._cancel_frames(first, first + 1, ago, adapt and not self._behind)
            first += 1
        if first < stop:
            learn = adapt and not self._tone.learned
            self._cancel_frames(first, stop, (at + count) % hop, learn)
        late_mic = self._mic_past.latest(count, self.latency_samples)
        untouched = self._bypassed and not self._settings.denoise
        self._guard.process(late_mic, self._out[at : at + count], untouched)

    def _analyse(self, ago_samples: int, offsets: Floats) -> Block:
        mic = self._mic_past.before(self._mic_past.end - ago_samples - self._lookahead)
        far = self._far_end.until(ago_samples)
        return self._bank.analyse(mic, *far, offsets, self._unseen_samples)

    def _cancel_frames(self, first: int, stop: int, ago: int, learn: bool) -> None:
        """The period's frames `first` to `stop`, which ended `ago` samples ago."""
        block = self._analyse(ago, self._drift.offsets[first:stop])
        results, hop = self._filter.process(block, learn), self._bank.hop
        self._long_echo.add(block.spectra, results)
        if self.suppressor:
            spectra = self.suppressor.process(
                block, results, self._heard, self._bypassed
            )
        else:
            spectra = results[:, ERROR : ERROR + 2].copy()
        finished = self._out[(first + 1) * hop - 1 : (stop + 1) * hop - 1]
        self._bank.synthesise(spectra, finished)

    def _catch_up(self, ago: int, offset: float, adapt: bool) -> None:
        """Replay some of the frames up to `ago` samples ago, as one more comes in."""
        priming = self._behind - self._unlearned
        count = min(priming or self._behind, self._replay_speed * (2 if priming else 1))
        ages = (self._behind - 1 - np.arange(count)) * self._bank.hop
        offsets = np.clip(offset - self._drift.drift * ages, 0, self._drift.max_samples)
        spectra = self._analyse(ago + int(ages[-1]), offsets)
        self._filter.replay(spectra, adapt and not priming)
        self._behind -= count
        self._unlearned = min(self._unlearned, self._behind)
        if self._behind:
            self._behind, self._unlearned = self._behind + 1, self._unlearned + 1
        else:
            self._filter.end_replay()

    def _follow_move(self, moves: MoveFollower, adapt: bool) -> None:
        if not moves.look() or not adapt or self._behind:
            return
        offset, most = self._drift.offset_samples, self._drift.max_samples
        far, mic = self._far_end.until(0)[0], self._mic_past.before(self._mic_past.end)
        move = moves.find(far, mic, offset - self._lookahead, -offset, most - offset)
        if move:
            self._drift.shift(move)
            self._tracker.move(round(move * correlator.RATE_HZ / self._settings.rate))
            self._refill(0)
            self._energies[:] = 0

    def _refill(self, ago: int) -> None:
        """Show the filter the far end's past as it now is, up to `ago` samples ago."""
        for left in range(self._filter.taps, 0, -MAX_FRAMES):
            offsets = np.full(min(left, MAX_FRAMES), self._drift.offset_samples)
            later = (left - len(offsets)) * self._bank.hop
            self._filter.replay(self._analyse(ago + later, offsets), learn=False)
        self._filter.end_replay()

    def _end_period(self, adapt: bool) -> None:
        """The slow decisions."""
        error_share = self._measure()
        self._track_delay(adapt)
        self._track_drift(adapt)
        lost = self._path_is_lost(error_share)
        if adapt:
            self._repair(lost)
        self._take_stock(self._filter.path_changes)
        if self._moves:
            self._moves.end_period(self._heard, error_share)
        self._choose_bypass()

    def _measure(self) -> float:
        """Returns the share of the mic's energy that the filter left in this period."""
        count, energies = self._period_samples, self._filter.take_energies()
        error_share = float(energies[0] / energies[1])
        self._energies = energies + _ENERGY_DECAY * self._energies
        far_talked = self._meter.add_powers(
            variance(self._far_end.period(round(self._drift.offset_samples))),
            variance(self._mic_past.latest(count, self.latency_samples)),
            variance(self._out[:count]),
            error_share,
        )
        depth_db = -10 * math.log10(error_share)
        self._tone.update(self._filter.far_powers, depth_db)
        self._long_echo.end_period(far_talked and not self._tone.steady, depth_db)
        return error_share

    @property
    def _failing(self) -> bool:
        return bool(self._energies[0] > _LOST_SHARE * self._energies[1])

    def _track_delay(self, adapt: bool) -> None:
        start_s = (self._drift.offset_samples - self._lookahead) / self._settings.rate
        self._tracker.earliest_samples = round(start_s * correlator.RATE_HZ)
        self._tracker.update(
            self._far_down.process(self._far_end.period()),
            self._mic_down.process(self._mic_past.latest(self._period_samples)),
            self._meter.cancelling,
            guess=adapt and self._failing and (self._filter.astray or not self._heard),
        )

    def _track_drift(self, adapt: bool) -> None:
        timing = self._filter.take_timing(self._bank.radians)
        settled = self._peak_tap is not None and self._calm_since >= _PERIODS_TO_SETTLE
        self._drift.end_period(timing if settled and adapt else None)
        self._calm_since += 1

    def _path_is_lost(self, error_share: float) -> bool:
        astray = self._filter.astray
        failed = self._failing or (astray and error_share > _LOST_SHARE)
        lost = self._filter.take_alarm() and failed
        lost |= self._tracker.guessed and astray
        return lost and self._calm_since > _PERIODS_TO_SETTLE and not self._behind

    def _repair(self, lost: bool) -> None:
        """Start over if the path is `lost`, the delay moved, or stereo began."""
        self._far_end.end_period()
        widens = self._far_end.stereo and self._filter.channels == 1
        if widens:
            self._filter.add_side()
            self._forget_path()
        if lost:
            self._filter.count_change()
        if self._place_window() or widens or lost:
            self._start_over()

    def _choose_bypass(self) -> None:
        # An echo that was there may be back at any moment, as when a mute ends.
        self._ever_heard |= self._heard
        suspected = self._calm_since < _PERIODS_TO_CONFIRM
        self._bypassed = self._no_echo and not (self._ever_heard or suspected)

    def _place_window(self) -> bool:
        """Put the strongest echo near its tap. True if anything had to change."""
        if (lag_ms := self._lag_ms) is None or lag_ms < 0:
            return False
        hop, offset = self._bank.hop, self._drift.offset_samples
        tap = (lag_ms * self._settings.rate / 1000 + self._lookahead - offset) / hop
        lag_frames = tap + offset / hop
        # A short delay keeps a frame in hand if it can, for drift to use up.
        wanted = max(lag_frames - _HOME_TAP, min(lag_frames - 1, 1))
        frames = max(round(wanted - offset / hop), -int(offset // hop))
        stays = not frames or _EARLIEST_TAP <= tap <= _LATEST_TAP
        by_hand = self._settings.delay_ms is not None
        if self._peak_tap is not None and (stays or by_hand):
            return False
        if self._peak_tap is not None or tap >= self._filter.taps:
            self._filter.count_change()
        self._drift.shift(frames * hop)
        self._filter.shift(frames)
        self._forget_path()
        self._peak_tap = round(tap - frames)
        late_ms = (lag_ms > _SEEN_DELAY_MS) * (lag_ms - _USUAL_DELAY_MS)
        self._unseen_samples = int(late_ms * self._settings.rate / 1000)
        if by_hand:
            self._filter.reopen(self._peak_tap)
        return True

    def _forget_path(self) -> None:
        if self._moves:
            self._moves.forget()

    def _start_over(self) -> None:
        """Learn as a fresh filter would have, had it been there when trouble began."""
        self._filter.reopen(self._peak_tap)
        self._unlearned, self._calm_since = self._filter.troubled_frames, 0
        self._behind = self._unlearned + self._filter.taps
        cells = self._filter.cells_a_frame + _CELLS_A_SAMPLE * self._bank.size
        speed = min(int(_REPLAY_CELLS / cells), _FASTEST_REPLAY)
        self._replay_speed = max(speed, _SLOWEST_REPLAY)
