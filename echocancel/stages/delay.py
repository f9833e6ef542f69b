"""Finds and follows the bulk delay, from the peaks of `correlator`.

A click that meets a pitch pulse makes a sharp peak too, but only once. So an echo is a
peak that later audio renews: over the long memory at the very same lag, which finds a
faint echo, or over the short one at about the same lag, which finds one that jitters.
"""

from echocancel.limits import DEFAULT_MAX_DELAY_MS
from echocancel.numerics.arrays import Floats
from echocancel.stages.correlator import (
    FIRST_LAG,
    FORGETTING,
    HOP,
    RATE_HZ,
    Correlator,
)
from echocancel.stages.repeats import APART_SAMPLES, Peak
from echocancel.stats import EchoState

_ACTIVE_VOTE = 0.3
_MIN_CREST = 6.0
_SAME_PEAK_SAMPLES = 4
_RENEWAL = 1.1
_RENEWALS_TO_TRUST = 2
# A repeating far end goes on matching the mic's past for as long as the longest lag.
_RENEWALS_TO_TURN_LATE = 12
_LEAD_TO_MOVE = 1.5
_LEAD_OVER_A_LIKENESS = 1.2  # a song's last bar matches nearly as well as its echo
_UPDATES_TO_PROVE = 8  # a second of cancelling, which a mere likeness does not give
_HOPS_TO_GIVE_UP = 50
_HOPS_TO_LOSE = 150
# Between two searches: while the echo is being cancelled, and while a long search,
# which costs three times as much, finds nothing.
_HOPS_WHILE_CANCELLING, _HOPS_WHILE_IDLE = 8, 6
_CAUTION_A_SECOND = 0.04  # of a longer search, in which chance has higher crests

_JITTER_SAMPLES = 64  # 8 ms
_MIN_QUICK_CREST = 4.0
_QUICK_RENEWAL = 0.7  # of the last peak's height; left alone it fades to 0.42
_OLD_PEAK_GAIN = 1.7  # of the long memory over the short; a new peak has about 1
_VOTE_DECAY = 0.95  # a search
_VOTES_TO_TRUST = 2.5  # three searches in a row, or more with gaps
# Chance gives a peak like this once in 40 s of talk without an echo.
_GUESS_CREST, _GUESS_HEIGHT = 7.0, 0.25


class DelayTracker:
    def __init__(self, max_delay_ms: float) -> None:
        self.echo: EchoState = "searching"
        self.lag_samples: int | None = None
        """Of the strongest echo, at `correlator.RATE_HZ`; a guess until it is found."""
        self.heard = False
        """Whether there is an echo; it outlasts `far_late`, as lines echo both ways."""
        self.guessed = False
        """Whether the last update took the lag from a single strong peak."""
        self.earliest_samples = FIRST_LAG
        """Where the filter's window starts. Echo that it cancels can be no earlier."""
        self._correlator = Correlator(max_delay_ms)
        # Until then, a late echo has had no chance to arrive.
        late_s = max(max_delay_ms - DEFAULT_MAX_DELAY_MS, 0) / 1000
        self._hops_to_wait = late_s * RATE_HZ / HOP
        self._caution = 1 + _CAUTION_A_SECOND * late_s
        self._hops_unconfirmed = self._renewals = self._voted_lag = 0
        self._slow = self._quick = Peak(0, 0.0, 0.0)
        self._votes = 0.0
        self._updates_cancelled, self._is_proven = 0, False
        self._found_samples: int | None = None  # the last lag that was no guess

    def update(
        self, far: Floats, mic: Floats, cancelling: bool, guess: bool = False
    ) -> None:
        """Take 128 ms of audio. The lag stays put while `cancelling`.

        A filter with nothing to lose may ask for a `guess`.
        """
        correlator, self.guessed = self._correlator, False
        proved = cancelling and self.echo == "found"
        due = correlator.hops_unsearched + 2 >= self._hops_between_searches(proved)
        for activity in correlator.add(far, mic, correlate=due or not proved):
            self._hops_unconfirmed += activity > _ACTIVE_VOTE
        self._updates_cancelled = self._updates_cancelled + 1 if proved else 0
        self._is_proven |= self._updates_cancelled >= _UPDATES_TO_PROVE
        if proved:
            self._hops_unconfirmed = 0
        if not due:
            return
        faded = self._slow.height * FORGETTING**correlator.hops_unsearched
        slow, quick = correlator.search(self._found_samples)
        if not cancelling and self._has_jumped_to(quick):
            guess = True
        steady, voted = self._is_renewed(slow, faded), self._is_voted_for(quick)
        if guess and self._is_strong(quick):
            if not self._is_near(quick.lag_samples):
                correlator.forget_all_but_lately()
                steady, self._renewals = False, 0
            self.lag_samples, self.guessed = quick.lag_samples, True
        if steady:
            if self._may_move_to(slow, cancelling):
                self._find(slow.lag_samples)
            self._hops_unconfirmed = 0
        elif voted:
            # Where both memories agree, the long one has the surer lag.
            agree = abs(slow.lag_samples - self._voted_lag) <= _JITTER_SAMPLES
            if self.echo != "found":
                self._find(max(slow.lag_samples, 0) if agree else self._voted_lag)
            elif (
                agree
                and not self._is_near(slow.lag_samples)
                and self._may_move_to(slow, cancelling)
            ):
                self._find(max(slow.lag_samples, 0))
            self._hops_unconfirmed = 0
        elif self._hops_unconfirmed - self._hops_to_wait > (
            _HOPS_TO_GIVE_UP if self.echo == "searching" else _HOPS_TO_LOSE
        ):
            self.echo, self.heard = "none", False

    def move(self, samples: int) -> None:
        """The echo is known to come that much later, and so does all its evidence."""
        if self.lag_samples is not None:
            self.lag_samples += samples
        self._voted_lag += samples
        self._slow, self._quick = (
            peak._replace(lag_samples=peak.lag_samples + samples)
            for peak in (self._slow, self._quick)
        )
        self._correlator.move(samples)

    def _hops_between_searches(self, proved: bool) -> int:
        if proved:
            return _HOPS_WHILE_CANCELLING
        is_idle = self.echo == "none" and self._quick.crest < _GUESS_CREST
        return _HOPS_WHILE_IDLE if is_idle and self._correlator.is_long else 0

    def _find(self, lag_samples: int) -> None:
        self.lag_samples = lag_samples
        self.echo = "found" if lag_samples >= 0 else "far_late"
        if self.echo == "found":
            moved = abs(lag_samples - (self._found_samples or 0))
            self._is_proven &= moved <= APART_SAMPLES
            self.heard, self._found_samples = True, lag_samples

    def _is_strong(self, peak: Peak) -> bool:
        stands_out = peak.crest > self._caution * _GUESS_CREST
        return stands_out and peak.height > _GUESS_HEIGHT and peak.lag_samples >= 0

    def _may_be_a_likeness(self, peak: Peak) -> bool:
        """Whether the peak or the echo's may be of a sound that repeats in part."""
        gap = abs(peak.lag_samples - (self.lag_samples or 0))
        return self._correlator.is_long and gap > APART_SAMPLES

    def _is_near(self, lag_samples: int) -> bool:
        own = self.lag_samples
        return own is not None and abs(lag_samples - own) <= _JITTER_SAMPLES

    def _has_jumped_to(self, peak: Peak) -> bool:
        """Whether a strong peak has grown, while the echo's own has withered."""
        last, lag = self._quick, self.lag_samples
        if lag is None or self.echo != "found" or self._is_near(peak.lag_samples):
            return False
        if self._is_proven and self._may_be_a_likeness(peak):
            lasting = self._correlator.height_near(peak.lag_samples, _SAME_PEAK_SAMPLES)
            if lasting > _OLD_PEAK_GAIN * peak.height:
                return False
        same = abs(peak.lag_samples - last.lag_samples) <= _SAME_PEAK_SAMPLES
        held = self._correlator.height_near(lag, _JITTER_SAMPLES, lately=True)
        return same and peak.height > max(last.height, _LEAD_TO_MOVE**2 * held)

    def _is_renewed(self, peak: Peak, faded_height: float) -> bool:
        if abs(peak.lag_samples - self._slow.lag_samples) > _SAME_PEAK_SAMPLES:
            self._renewals = 0
        elif peak.height > _RENEWAL * faded_height:
            self._renewals += 1
        self._slow = peak
        turns_late = self.echo == "found" and peak.lag_samples < 0
        needed = _RENEWALS_TO_TURN_LATE if turns_late else _RENEWALS_TO_TRUST
        return peak.crest > self._caution * _MIN_CREST and self._renewals >= needed

    def _is_voted_for(self, peak: Peak) -> bool:
        renewed = peak.height > _QUICK_RENEWAL * self._quick.height
        self._quick, self._votes = peak, _VOTE_DECAY * self._votes
        stands_out = peak.crest > self._caution * _MIN_QUICK_CREST
        if not renewed or not stands_out or peak.lag_samples < 0:
            return False
        agrees = abs(peak.lag_samples - self._voted_lag) <= _JITTER_SAMPLES
        self._votes += 1 if agrees else -1
        if self._votes <= 0 or agrees:
            self._voted_lag, self._votes = peak.lag_samples, max(self._votes, 1.0)
        return agrees and self._votes > _VOTES_TO_TRUST

    def _may_move_to(self, peak: Peak, cancelling: bool) -> bool:
        if self.lag_samples is None or self.echo in ("searching", "none"):
            return True
        if abs(peak.lag_samples - self.lag_samples) <= _SAME_PEAK_SAMPLES:
            return True
        if cancelling and peak.lag_samples < self.earliest_samples:
            return False  # a steady tone matches at any lag
        # A filter that works has proved its lag, unless that has all but vanished.
        lead = _LEAD_TO_MOVE**3 if cancelling else _LEAD_TO_MOVE
        if self._may_be_a_likeness(peak) and not self._is_proven:
            lead = _LEAD_OVER_A_LIKENESS
        held = self._correlator.height_near(self.lag_samples, _SAME_PEAK_SAMPLES)
        return peak.height > lead * held
