"""JO-S-RRLS in subbands: one short complex filter a band, eight bands at a time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Floats, Singles
from echocancel.numerics.compile.lanes import aligned_zeros
from echocancel.room.filter import adaptation
from echocancel.room.filter.forgetting import (
    TREND_DECAY,
    USUAL_AGILITY,
    new_review,
    review_filter,
)
from echocancel.room.filter.rls import BANDS
from echocancel.room.filter.state import (
    AGREEMENT,
    DISTORTION_TAPS,
    ERROR_PHASE,
    FAR_PEAK,
    FAR_POWER,
    FIRST_TAP,
    HURRIED_REVIEWS,
    LOGGED_FRAMES,
    REVIEW_FRAMES,
    TINY_POWER,
    USUAL_ECHO_POWER,
    new_state,
)
from echocancel.room.filterbank import MAX_FRAMES, Block

_PRIOR_DECAY_DB = 30  # over the filter's length
_EARLY_PRIOR = 0.1  # of taps before the strongest echo
_DISTORTION_PRIOR = 1e-3
_SETTLED_REVIEWS = 20
_ASTRAY_RATIO = 2.0
_ONSET_SHARE = 0.03  # of the loudest recent error: where the trouble began


class Timing(NamedTuple):
    """In samples; positive where the echo comes later than it did."""

    slip: float  # of the echo against its estimate
    movement: float  # of the estimate itself, a frame
    variance: float  # of `slip`


class Lesson(NamedTuple):
    """What a filter had learned, to go back to."""

    w: Singles
    level: float
    agilities: Floats
    hurried_reviews: float


class RoomFilter:
    """Takes the blocks of `Filterbank.analyse`, in two streams.

    The live one is put out. The replayed one is the recent past, to learn from again.
    """

    def __init__(self, bands: int, band_hz: float, taps: int) -> None:
        self._bands, self._band_hz, self.taps = bands, band_hz, taps
        self._allocate(channels=1)
        width = len(self._state.groups) * BANDS
        self._results = aligned_zeros(
            (MAX_FRAMES, adaptation.RESULTS, width), np.float32
        )
        self.shift(0)  # touches memory that would else fault in mid-call
        self.reopen(None)

    @property
    def channels(self) -> int:
        return int(self._now["channels"])

    @property
    def weights(self) -> NDArray[Any]:
        """[tap, band]: the gain from each past frame of a mono far end to the echo."""
        level = float(self._now["usual_level" if self.astray else "level"])
        return self.weights_of(self._state.w, level)

    def weights_of(self, w: Singles, level: float) -> NDArray[Any]:
        w = w[:, FIRST_TAP :: self.channels].swapaxes(0, 1)
        gains = level * (w[..., :BANDS] - 1j * w[..., BANDS:])
        return gains.reshape(self.taps, -1)[:, : self._bands]

    @property
    def far_powers(self) -> Singles:
        """Of each band, over the last few frames."""
        return self._state.bands[:, FAR_POWER].ravel()

    @property
    def frames(self) -> int:
        """That were put out."""
        return int(self._now["frames"])

    @property
    def impulses(self) -> int:
        return int(self._now["impulses"])

    @property
    def path_changes(self) -> int:
        return int(self._now["path_changes"])

    @property
    def cells_a_frame(self) -> float:
        """Of P and of the regressors, that learning passes over: its cost."""
        groups = self._state.groups
        cells = np.diff(groups["start"], append=len(self._state.p))
        return float((cells / groups["stride"] + groups["size"]).sum())

    @property
    def astray(self) -> bool:
        """Whether the echo is far from its usual level: muted, or on another path."""
        ratio = self._now["level"] / self._now["usual_level"]
        return not 1 / _ASTRAY_RATIO <= ratio <= _ASTRAY_RATIO

    @property
    def troubled_frames(self) -> int:
        """For how long the error has been about as loud as it lately is."""
        powers = np.roll(self._now["error_powers"], -self._now["frames"])
        return LOGGED_FRAMES - int((powers >= _ONSET_SHARE * powers.max()).argmax())

    def process(self, block: Block, learn: bool) -> Singles:
        """The results that `adaptation` lists, which last until the next call."""
        tasks = adaptation.PUT_OUT | (adaptation.LEARN if learn else 0)
        self._run(self._live, block, tasks)
        return self._results[: len(block.spectra)]

    def replay(self, block: Block, learn: bool) -> None:
        self._run(self._replayed, block, adaptation.LEARN if learn else 0)

    def end_replay(self) -> None:
        """The replay is up to date, and has seen what a moved window showed last."""
        self._live[:] = self._replayed

    def count_change(self) -> None:
        self._now["path_changes"] += self._now["calm_reviews"] > _SETTLED_REVIEWS
        self._now["calm_reviews"] = 0

    def shift(self, count: int) -> None:
        """Look `count` frames further back. Taps that stay in view are kept."""
        rows, sizes = count * self.channels, self._state.groups["size"]
        for size in np.unique(sizes):
            first, last = np.flatnonzero(sizes == size)[[0, -1]]
            kept = max(size - FIRST_TAP - abs(rows), 0)
            source, target = FIRST_TAP + max(rows, 0), FIRST_TAP + max(-rows, 0)
            # The replay that follows starts afresh, so its room is free.
            spare = self._replayed[first : last + 1, :kept]
            for vectors in (self._state.w, self._live):
                own = vectors[first : last + 1]
                spare[:] = own[:, source : source + kept]
                own.fill(0)
                own[:, target : target + kept] = spare
        self._replayed.fill(0)

    def lesson(self) -> Lesson:
        state, now = self._state, self._now
        return Lesson(
            state.w.copy(),
            float(now["usual_level"]),
            state.groups["agility"].copy(),
            float(now["hurried_reviews"]),
        )

    def go_back_to(self, lesson: Lesson) -> None:
        """Unlearn what came after it, which was the same echo at another delay."""
        state, review, now = self._state, self._review, self._now
        state.w[:] = review.reviewed[:] = lesson.w
        state.groups["agility"] = lesson.agilities
        now["level"] = now["usual_level"] = lesson.level
        now["hurried_reviews"] = lesson.hurried_reviews
        now["level_score"] = now["alarm"] = 0
        self._alarmed = False
        for array in (state.trend, review.recent, state.bands[:, AGREEMENT:]):
            array.fill(0)

    def add_side(self) -> None:
        """Go from mono to stereo. The filter must then be reopened."""
        old, live = self._state, self._live
        self._allocate(channels=2)
        self._state.scalars[:], self._state.bands[:] = old.scalars, old.bands
        self._state.w[:, FIRST_TAP::2] = old.w[:, FIRST_TAP:]
        self._live[:, FIRST_TAP::2] = live[:, FIRST_TAP:]
        self._now["channels"] = 2

    def reopen(self, peak_tap: int | None) -> None:
        """Doubt all that was learned. The strongest echo is at `peak_tap`, if known."""
        state, review, now = self._state, self._review, self._now
        after = np.arange(self.taps) - (peak_tap or 0)
        envelope = 10 ** (-_PRIOR_DECAY_DB / 10 * np.maximum(after, 0) / self.taps)
        envelope[after < -1] = _EARLY_PRIOR
        if peak_tap is None:
            envelope[:] = 1
        review.prior[:FIRST_TAP] = _DISTORTION_PRIOR / DISTORTION_TAPS
        review.prior[FIRST_TAP:] = (envelope / envelope.sum()).repeat(self.channels)
        state.w[:] *= now["level"]
        review.reviewed[:] = state.w
        now["level"] = now["usual_level"] = 1
        now["hurried_reviews"], now["alarm"], self._alarmed = HURRIED_REVIEWS, 0, False
        state.groups["agility"] = USUAL_AGILITY
        # A louder past would make all that comes now seem too faint to trust.
        state.bands[:, [USUAL_ECHO_POWER, FAR_PEAK]] = 0
        for array in (state.p, state.pending, state.trend, review.recent):
            array.fill(0)
        state.p[self._diagonal, :BANDS] = review.prior[self._rows, None]

    def take_timing(self, radians: Floats) -> Timing:
        """What the phases since the last call say, for bands at `radians` a sample."""
        sums = self._state.bands[:, ERROR_PHASE:]
        error, trend, weight = sums.swapaxes(0, 1).reshape(3, -1)[:, : self._bands]
        information = float(weight @ radians**2) + TINY_POWER
        slip = -float(error @ radians) / information
        movement = -float(trend @ radians) / information
        sums[:] = 0
        # Overlapping frames and bands repeat each other about four times.
        return Timing(
            slip, movement * (1 - TREND_DECAY) / REVIEW_FRAMES, 4 / information
        )

    def take_alarm(self) -> bool:
        """Whether the echo has taken another path since the last call."""
        alarmed, self._alarmed = self._alarmed, False
        return alarmed

    @property
    def energies(self) -> tuple[float, float]:
        """Of the error and of the mic, since they were last taken."""
        return float(self._now["error_sum"]), float(self._now["mic_sum"])

    def take_energies(self) -> Floats:
        energies = np.array(self.energies) + TINY_POWER
        self._now["error_sum"] = self._now["mic_sum"] = 0
        return energies

    def _allocate(self, channels: int) -> None:
        self._state = state = new_state(self._bands, self._band_hz, self.taps, channels)
        self._now = state.scalars[0]
        self._review = new_review(state)
        self._live, self._replayed = aligned_zeros((2, *state.w.shape), np.float32)
        groups, self._rows = np.nonzero(
            np.arange(state.w.shape[1]) < state.groups["size"][:, None]
        )
        self._diagonal = (
            np.cumsum(self._rows + 1 - state.firsts[groups, self._rows]) - 1
        )

    def _run(self, x: Singles, block: Block, tasks: int) -> None:
        state, done = self._state, 0
        while done := adaptation.run(state, x, block, self._results, done, tasks):
            if review_filter(state, self._review):
                self.count_change()
                self._now["hurried_reviews"], self._alarmed = HURRIED_REVIEWS, True
