"""Room mode: drift and bulk delay, subband filter, suppressor and guard."""

import math
from dataclasses import replace

import numpy as np

from echocancel.numerics.arrays import Floats
from echocancel.room.drift import DriftTracker
from echocancel.room.filter import RoomFilter
from echocancel.room.filterbank import Filterbank, Synthesis
from echocancel.room.state import HOP_MS
from echocancel.room.suppressor import Suppressor
from echocancel.stages import delay
from echocancel.stages.chain import PERIOD_MS, Chain, Settings
from echocancel.stages.history import History
from echocancel.stages.resample import Resampler
from echocancel.stats import Stats

_PERIOD_FRAMES = PERIOD_MS // HOP_MS
# A subband echo starts before the true one, so the mic waits for a little more far end.
_LOOKAHEAD_MS = 3
# The tap at which the strongest echo is put, and those to which it may stray.
_EARLIEST_TAP, _HOME_TAP, _LATEST_TAP = 2, 4, 8
_PERIODS_TO_SETTLE = 2


class RoomChain(Chain):
    def __init__(self, settings: Settings) -> None:
        rate = settings.rate
        self._bank = bank = Filterbank(rate)
        period = _PERIOD_FRAMES * bank.hop
        taps = _HOME_TAP + math.ceil(settings.tail_ms / HOP_MS)
        super().__init__(settings, period, taps * bank.hop + bank.size)
        self._lookahead = rate * _LOOKAHEAD_MS // 1000
        self.latency_samples = bank.size - 1 + self._lookahead
        self._filter = RoomFilter(bank.bands, rate / bank.size, taps)
        self._suppressor = Suppressor(bank.bands, settings.strength)
        self._drift = DriftTracker(rate, bank.hop, _PERIOD_FRAMES)
        self._far_down = Resampler(rate, delay.RATE_HZ, period)
        self._mic_down = Resampler(rate, delay.RATE_HZ, period)
        self._mic_past = History(2 * period, period)
        self._synthesis = Synthesis(bank, period)
        self._periods_placed: int | None = None
        self._place_window()

    @property
    def stats(self) -> Stats:
        return replace(
            self._shared_stats,
            drift_ppm=self._drift.drift * 1e6,
            rejected_impulses=self._filter.impulses,
        )

    @property
    def echo_path(self) -> Floats:
        lag = self._drift.offset_samples - self._lookahead
        return self._bank.impulse_response(self._filter.weights, lag)

    def _cancel(self, mic: Floats, at: int, adapt: bool) -> None:
        count, hop = len(mic), self._bank.hop
        part = slice(at, at + count)
        self._mic_past.append(mic)
        self._mic[part] = mic
        self._cancel_frames(at // hop, (at + count) // hop, (at + count) % hop, adapt)
        out = self._out[part]
        out[:] = self._synthesis.signal.read(self._far.end - count - hop + 1, count)
        late_mic = self._mic_past.latest(count, self.latency_samples)
        self._guard.process(late_mic, out, self._no_echo)

    def _cancel_frames(self, first: int, stop: int, spare: int, adapt: bool) -> None:
        """The period's frames `first` to `stop`, which ended `spare` samples ago."""
        if first == stop:
            return
        far, mic = self._bank.analyse(
            self._far.before(self._far.end - spare),
            self._mic_past.before(self._far.end - spare - self._lookahead),
            self._drift.offsets[first:stop],
        )
        out, doubt = self._filter.process(far, mic, adapt)
        if self._settings.suppress:
            out = self._suppressor.process(far[0], mic, out, doubt, self._heard)
        self._synthesis.add(out)

    def _end_period(self, adapt: bool) -> None:
        count = self._period_samples
        aligned = self._far.latest(count, round(self._drift.offset_samples))
        late_mic = self._mic_past.latest(count, self.latency_samples)
        self._meter.update(
            aligned, late_mic, self._out, self._filter.take_error_share()
        )
        self._tracker.update(
            self._far_down.process(self._far.latest(count)),
            self._mic_down.process(self._mic),
            self._meter.cancelling,
        )
        timing = self._filter.take_timing(self._bank.radians)
        settled = (self._periods_placed or 0) >= _PERIODS_TO_SETTLE
        self._drift.end_period(timing if settled and adapt else None)
        if self._periods_placed is not None:
            self._periods_placed += 1
        if adapt:
            self._place_window()
        self._take_stock(self._filter.path_changes)

    def _place_window(self) -> None:
        if (lag_ms := self._lag_ms) is None or lag_ms < 0:
            return
        hop, offset = self._bank.hop, self._drift.offset_samples
        tap = (lag_ms * self._settings.rate / 1000 + self._lookahead - offset) / hop
        lag_frames = tap + offset / hop
        # A short delay keeps a frame in hand if it can, for drift to use up.
        wanted = max(lag_frames - _HOME_TAP, min(lag_frames - 1, 1))
        frames = max(round(wanted - offset / hop), -int(offset // hop))
        stays = not frames or _EARLIEST_TAP <= tap <= _LATEST_TAP
        by_hand = self._settings.delay_ms is not None
        if self._periods_placed is not None and (stays or by_hand):
            return
        same_path = self._periods_placed is None and tap < self._filter.taps
        self._drift.shift(frames * hop)
        past = self._far.before(self._far.end)
        offsets = np.full(self._filter.taps, self._drift.offset_samples)
        far, _ = self._bank.analyse(past, past, offsets)
        self._filter.move(frames, far[0], round(tap - frames), same_path)
        self._periods_placed = 0
