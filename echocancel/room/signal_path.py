"""Room mode's work on a block, all in its kernel. `chain` takes the decisions."""

import math

import numpy as np

from echocancel.chain import (
    DONE,
    PERIOD_ENDED,
    PERIOD_MS,
    PERIODS_OF_ROOM,
    Chain,
    Settings,
)
from echocancel.delay import correlator
from echocancel.delay.moves import MoveWatch
from echocancel.limits import HOP_MS
from echocancel.numerics.arrays import Floats
from echocancel.numerics.compile.jit import pinned
from echocancel.numerics.compile.memory import copy
from echocancel.room.drift import DriftTracker
from echocancel.room.far_end import FarEnd
from echocancel.room.filter.adaptation import LEARN, PUT_OUT
from echocancel.room.filter.state import LOGGED_FRAMES, TINY_POWER
from echocancel.room.filter.steady_tone import SteadyTone
from echocancel.room.filter.subband_filter import RoomFilter
from echocancel.room.filterbank import MAX_FRAMES, Filterbank
from echocancel.room.late_echo import LateEcho
from echocancel.room.offset import Offset
from echocancel.room.suppressor.gains import Suppressor
from echocancel.room.suppressor.weights import Weights
from echocancel.stages.history import History
from echocancel.stages.meter import variance
from echocancel.stages.resample import Resampler

MOVE_SUSPECTED, STEREO_BEGINS = PERIOD_ENDED + 1, PERIOD_ENDED + 2
HOME_TAP = 4  # at which the strongest echo is put
_PERIOD_FRAMES = PERIOD_MS // HOP_MS
_ENERGY_DECAY = 0.3  # a period: a pause after a word is no failure
_SEARCH_REACH_SAMPLES = 6  # it ignores the top of the band, so a short filter will do


class SignalPath(Chain):
    bank: Filterbank
    filter: RoomFilter
    suppressor: Suppressor
    _far_end: FarEnd
    _raw_mic: History
    _mic: History  # without its offset, up to the last whole hop
    _offset: Offset
    _drift: DriftTracker
    _tone: SteadyTone
    _late_echo: LateEcho
    _moves: MoveWatch
    _far_down: Resampler
    _mic_down: Resampler
    _narrow: Floats  # scratch: a period of both sides, at the correlator's rate
    # A frame's last sample is due at once, so the others reach into the next hop.
    _out: Floats
    _period_samples: int
    _filled: int  # samples of this period
    _denoise: bool

    # What the decisions ask for.
    _bypassed: bool
    _unseen_samples: int  # of the delay, that are hidden from the suppressor
    _refill_due: bool  # the far end's past is no longer what the filter saw
    _behind: int  # frames yet to be replayed
    _unlearned: int  # how many of the last of those are to be learned from
    _replay_speed: int  # old frames for each new one

    # What the last period showed.
    _far_talked: bool
    _sides_differ: bool
    _error_share: float  # of the mic's energy, that the filter left
    _error_energy: float  # these two take in a little of the periods before
    _mic_energy: float

    def __init__(self, settings: Settings, weights: Weights | None) -> None:
        super().__init__(settings, rate := settings.rate, _run)
        self.bank = bank = Filterbank(rate)
        self._period_samples = period = _PERIOD_FRAMES * bank.hop
        self.latency_samples = bank.size - 1 + bank.lookahead_samples
        self._denoise = settings.denoise
        taps = HOME_TAP + math.ceil(settings.tail_ms / HOP_MS)
        self.filter = RoomFilter(bank.bands, rate / bank.size, taps)
        self.suppressor = Suppressor(bank.width, settings, weights)

        span = (LOGGED_FRAMES + taps) * bank.hop + bank.size
        longest = settings.max_delay_samples
        self._far_end = FarEnd(
            longest + period + span, PERIODS_OF_ROOM * period, period
        )
        self._raw_mic = History(period + self.latency_samples, 2 * period)
        self._mic, self._offset = History(2 * period + span, span), Offset()
        self._out = np.zeros(period + bank.hop - 1)

        self._drift = DriftTracker(rate, bank.hop, _PERIOD_FRAMES, longest)
        self._tone, self._late_echo = SteadyTone(bank.width), LateEcho(taps)
        self._moves = MoveWatch()
        self._far_down, self._mic_down = (
            Resampler(rate, correlator.RATE_HZ, period, _SEARCH_REACH_SAMPLES)
            for _ in range(2)
        )
        self._narrow = np.zeros((2, self._far_down.most_samples(period)))

    def _advance(self, far: Floats, mic: Floats, out: Floats, adapt: bool) -> int:
        if len(far) > len(mic) and not self._far_end.has_side:
            return STEREO_BEGINS
        if self._refill_due:
            self._refill()
        right = far[len(far) - len(mic) :]
        while self._filled < self._period_samples:
            if self._done == len(mic):
                return DONE
            step = self._moves.step_frames * self.bank.hop or self._period_samples
            stop = min(self._done + step - self._filled % step, len(mic))
            part, self._done = slice(self._done, stop), stop
            self._far_end.append(far[part], right[part])
            self._cancel(mic[part], out[part], adapt)
            is_look_due = self._moves.step_frames > 0 and self._filled % step == 0
            if is_look_due and self._moves.look(self.filter.astray):
                return MOVE_SUSPECTED
        self._measure_period()
        return PERIOD_ENDED

    def _cancel(self, mic: Floats, out: Floats, adapt: bool) -> None:
        """A part of one period, whose far end is already there."""
        at, count, hop = self._filled, len(mic), self.bank.hop
        self._filled += count
        self._raw_mic.append(mic)
        self._mic.append(mic)
        first, stop = at // hop, self._filled // hop
        for frame in range(first + 1, stop + 1):
            self._offset.remove(self._mic.latest(hop, self._filled - frame * hop))
        while first < stop:
            last, learn = stop, adapt and not self._tone.learned
            if self._behind:
                self._catch_up(first, adapt)
                last, learn = first + 1, adapt and not self._behind
            self._cancel_frames(first, last, learn)
            first = last

        clean, centred = self._out[at:], self._mic.latest(count, self.latency_samples)
        self._guard.mend(centred, clean[:count], self._bypassed and not self._denoise)
        raw = self._raw_mic.latest(count, self.latency_samples)
        for n in range(count):
            out[n] = raw[n] + (clean[n] - centred[n])

    def _analyse(self, stop: int, count: int) -> None:
        """The `count` frames before the period's frame `stop`, which may be past."""
        ago, far_end = self._filled - stop * self.bank.hop, self._far_end
        for i in range(count):
            self.bank.late_samples[i] = self._drift.offset_at(stop - count + i + 1)
        mic, mid = self._mic.until(ago), far_end.mid.until(ago)
        side = far_end.side.until(ago) if far_end.stereo else mid[:0]
        self.bank.analyse(mic, mid, side, count, self._unseen_samples)

    def _cancel_frames(self, first: int, stop: int, learn: bool) -> None:
        bank, room_filter, results = self.bank, self.filter, self.filter.results
        self._analyse(stop, stop - first)
        for frame in range(stop - first):
            spectra, live = bank.frame(frame), not bank.silent[frame]
            room_filter.take(spectra, live, PUT_OUT | LEARN * learn)
            self._late_echo.add_frame(spectra, results)
            error, mic = room_filter.error_power, room_filter.mic_power
            self._moves.add_frame(error, mic)
            moving, clean = self._moves.may_be_moving(error, mic), bank.clean[frame]
            self.suppressor.process(
                spectra, results, live, self._heard, self._bypassed, moving, clean
            )
        bank.synthesise(self._out[(first + 1) * bank.hop - 1 :], stop - first)

    def _replay(self, stop: int, count: int, learn: bool) -> None:
        self._analyse(stop, count)
        for frame in range(count):
            live = not self.bank.silent[frame]
            self.filter.take(self.bank.frame(frame), live, LEARN * learn)

    def _catch_up(self, now: int, adapt: bool) -> None:
        """Replay some of the frames before frame `now`, as that one comes in."""
        priming = self._behind - self._unlearned
        count = min(priming or self._behind, self._replay_speed * (2 if priming else 1))
        self._behind -= count
        self._replay(now - self._behind, count, adapt and not priming)
        if self._behind:
            self._unlearned = min(self._unlearned, self._behind) + 1
            self._behind += 1
        else:
            self._unlearned = 0
            self.filter.end_replay()

    def _refill(self) -> None:
        """Show the filter the far end's past as it now is."""
        now, self._refill_due = self._filled // self.bank.hop, False
        for left in range(self.filter.taps, 0, -MAX_FRAMES):
            count = min(left, MAX_FRAMES)
            self._replay(now - left + count, count, False)
        self.filter.end_replay()

    def _measure_period(self) -> None:
        count, far_end, room_filter = self._period_samples, self._far_end, self.filter
        error, mic = (
            room_filter.error_sum + TINY_POWER,
            room_filter.mic_sum + TINY_POWER,
        )
        room_filter.error_sum = room_filter.mic_sum = 0.0
        self._error_share = error / mic
        self._error_energy = error + _ENERGY_DECAY * self._error_energy
        self._mic_energy = mic + _ENERGY_DECAY * self._mic_energy
        self._far_talked = self._meter.add_powers(
            variance(far_end.period(round(self._drift.offset_samples))),
            variance(self._mic.latest(count, self.latency_samples)),
            variance(self._out[:count]),
            self._error_share,
        )
        self._tone.update(room_filter.bands, self._error_share)
        self._drift.read_phases(room_filter.bands, self.bank.radians)
        self._delay.listen(
            self._far_down.convert(far_end.period(0), self._narrow[0]),
            self._mic_down.convert(self._mic.latest(count, 0), self._narrow[1]),
            self._meter.cancelling,
        )
        self._sides_differ = not far_end.stereo and far_end.sides_differ()
        copy(self._out[: self.bank.hop - 1], self._out[count:])
        self._filled = 0


@pinned
def _run(
    path: SignalPath,
    far: Floats,
    mic: Floats,
    out: Floats,
    adapt: bool,
    far_scale: float,
    mic_scale: float,
) -> int:
    return path.take(far, mic, out, adapt, far_scale, mic_scale)
