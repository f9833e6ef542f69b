"""What the line and room chains share: the bulk delay, the meter and the statistics."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from echocancel.limits import DEFAULT_MAX_DELAY_MS
from echocancel.numerics.arrays import Floats
from echocancel.stages.correlator import RATE_HZ as TRACKER_RATE_HZ
from echocancel.stages.delay import DelayTracker
from echocancel.stages.guard import Guard
from echocancel.stages.history import History
from echocancel.stages.meter import ErleMeter
from echocancel.stats import Stats

PERIOD_MS = 128
_PERIODS_OF_ROOM = 8  # when they are used up, all of the far end's past is moved
# A delay jump upsets the filter, then moves its window: that is one change.
_PERIODS_BETWEEN_CHANGES = 20


@dataclass(frozen=True)
class Settings:
    rate: int
    suppress: bool
    strength: float
    taps: int
    tail_ms: float
    delay_ms: float | None
    max_delay_ms: float = DEFAULT_MAX_DELAY_MS
    denoise: bool = False

    @property
    def max_delay_samples(self) -> int:
        return int(self.rate * self.max_delay_ms // 1000)


class Channel(Protocol):
    """Cancels one mic channel. Blocks are finite, contiguous and equally long."""

    latency_samples: int

    @property
    def stats(self) -> Stats: ...

    @property
    def echo_path(self) -> Floats: ...

    def process(self, far: Floats, mic: Floats, adapt: bool) -> Floats: ...


class Chain(ABC):
    """Takes its slow decisions once a period, so that block edges never matter."""

    latency_samples = 0

    def __init__(
        self, settings: Settings, period_samples: int, span_samples: int
    ) -> None:
        """The filter looks `span_samples` further back than the bulk delay."""
        self._settings = settings
        self._period_samples = period_samples
        self._far = History(
            settings.max_delay_samples + period_samples + span_samples,
            _PERIODS_OF_ROOM * period_samples,
        )
        self._tracker = DelayTracker(settings.max_delay_ms)
        self._guard = Guard(settings.rate)
        self._meter = ErleMeter()
        self._heard = self._no_echo = False
        self._filter_lag_ms = 0.0
        self._upsets = self._path_changes = 0
        self._calm_periods = _PERIODS_BETWEEN_CHANGES

    @abstractmethod
    def process(self, far: Floats, mic: Floats, adapt: bool) -> Floats:
        """The output for a block, which lags by the latency."""

    @property
    @abstractmethod
    def echo_path(self) -> Floats:
        """The learned impulse response, from lag 0."""

    def _take_stock(self, upsets: int) -> None:
        """Close a period, given how often the filter or its window has been upset."""
        self._calm_periods += 1
        if upsets > self._upsets:
            self._path_changes += self._calm_periods > _PERIODS_BETWEEN_CHANGES
            self._upsets, self._calm_periods = upsets, 0
        self._heard = self._tracker.heard or self._meter.cancelled_lately
        self._no_echo = not self._heard and self._tracker.echo != "searching"
        # In loud noise, the filter can see an echo that the tracker cannot.
        if self._heard and self._tracker.echo == "none":
            peak = int(abs(self.echo_path).argmax())
            self._filter_lag_ms = peak * 1000 / self._settings.rate

    @property
    def _lag_ms(self) -> float | None:
        """Where the strongest echo is: as set by hand, or else as last found."""
        if self._settings.delay_ms is not None or self._tracker.lag_samples is None:
            return self._settings.delay_ms
        return self._tracker.lag_samples * 1000 / TRACKER_RATE_HZ

    @property
    def _shared_stats(self) -> Stats:
        echo, delay_ms = self._tracker.echo, self._settings.delay_ms
        if echo in ("found", "far_late"):
            delay_ms = self._lag_ms
        elif self._heard and echo == "none":
            echo = "found"
            delay_ms = self._filter_lag_ms if delay_ms is None else delay_ms
        return Stats(
            echo=echo,
            delay_ms=delay_ms,
            erle_db=self._meter.erle_db,
            path_changes=self._path_changes,
        )
