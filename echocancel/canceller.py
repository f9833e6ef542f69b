"""The streaming canceller, and the one-call function over it."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from echocancel import limits
from echocancel.audio_blocks import Audio, check_audio, from_floats, to_floats, to_mono
from echocancel.errors import EchoCancelError, check_choice, check_integer, check_number
from echocancel.far_queue import FarQueue
from echocancel.numerics.arrays import Floats
from echocancel.stages.chain import PERIOD_MS, Channel, Settings
from echocancel.stats import Stats

ChainType = Callable[[Settings], Channel]


class EchoCanceller:
    """Removes the echo of a far-end signal from a microphone signal, block by block.

    Args:
        rate: samples a second, 8000 to 192000.
        mode: "line", "room", or "auto" for line at 8 kHz and room above it.
        suppress: also suppress the echo that the linear filter leaves.
        taps: line mode's filter length at 8 kHz; 256 if not given.
        tail_ms: room mode's filter length; 200 if not given.
        delay_ms: the lag of the strongest echo; found and followed if not given.
        strength: of the suppressor, from 0 (spare the talker) to 1 (spare no echo).

    Threads: `playback` may run beside any other call. The other calls take turns on a
    lock. Creating a canceller compiles all it needs, so do that outside a callback.
    """

    def __init__(
        self,
        rate: int,
        mode: str = "auto",
        suppress: bool = True,
        *,
        taps: int | None = None,
        tail_ms: float | None = None,
        delay_ms: float | None = None,
        strength: float = limits.DEFAULT_STRENGTH,
    ) -> None:
        rate = check_integer("rate", rate, limits.MIN_RATE_HZ, limits.MAX_RATE_HZ)
        if check_choice("mode", mode, limits.MODES) == "auto":
            mode = "line" if rate == limits.LINE_RATE_HZ else "room"
        if not isinstance(suppress, bool | np.bool_):
            raise EchoCancelError(f"suppress must be True or False, not {suppress!r}")
        if delay_ms is not None:
            delay_ms = check_number("delay_ms", delay_ms, 0, limits.MAX_DELAY_MS)
        strength = check_number("strength", strength, 0, 1)
        taps, tail_ms = _check_length(mode, taps, tail_ms)
        self._settings = Settings(
            rate, bool(suppress), strength, taps, tail_ms, delay_ms
        )
        self._mode = mode
        self._chain_type = _compiled_chain_type(mode, rate == limits.LINE_RATE_HZ)
        self._queue = FarQueue(rate)
        self._lock = threading.Lock()
        self.frozen = False
        """While true, the echo path and its delay are held as they are."""
        self.reset()

    @property
    def rate(self) -> int:
        return self._settings.rate

    @property
    def mode(self) -> str:
        """The mode in use: "line" or "room"."""
        return self._mode

    @property
    def latency_samples(self) -> int:
        """The constant lag of the output behind the mic."""
        return self._chains[0].latency_samples

    @property
    def stats(self) -> Stats:
        """A snapshot, of the first channel if the mic has several."""
        with self._lock:
            return replace(
                self._chains[0].stats,
                missing_samples=self._missing_samples,
                overflow_samples=self._queue.overflow_samples,
                starved_samples=self._queue.starved_samples,
            )

    @property
    def echo_path(self) -> Floats:
        """The learned impulse response at `rate`; its bulk delay is leading zeros."""
        with self._lock:
            return self._chains[0].echo_path

    def reset(self) -> None:
        """Forget all audio, and all that was learned from it."""
        with self._lock:
            self._chains = [self._chain_type(self._settings)]
            self._channels: int | None = None
            self._missing_samples = 0
            self._queue.clear()

    def process(self, *, far: ArrayLike, mic: ArrayLike) -> Audio:
        """Return `mic` without the echo of `far`, in its shape and type."""
        far, mic = check_audio("far", far), check_audio("mic", mic)
        if len(far) != len(mic):
            raise EchoCancelError(
                f"far and mic must be equally long, not {len(far)} and {len(mic)} "
                "frames; use playback() and capture() for uneven blocks"
            )
        with self._lock:
            self._match_channels(mic)
            samples, missing = to_mono(far)
            self._missing_samples += missing
            return self._cancel(samples, mic)

    def playback(self, far: ArrayLike) -> None:
        """Queue far-end audio as it goes to the speaker, for `capture` to use."""
        samples, missing = to_mono(check_audio("far", far))
        self._queue.push(samples)
        if missing:
            with self._lock:
                self._missing_samples += missing

    def capture(self, mic: ArrayLike) -> Audio:
        """Like `process`, with the far end taken from what `playback` queued."""
        mic = check_audio("mic", mic)
        with self._lock:
            self._match_channels(mic)
            lost = self._chains[0].stats.echo in ("none", "far_late")
            return self._cancel(self._queue.pull(len(mic), echo_lost=lost), mic)

    def _match_channels(self, mic: Audio) -> None:
        channels = 1 if mic.ndim == 1 else mic.shape[1]
        if channels == self._channels or not len(mic):
            return
        if self._channels is not None:
            raise EchoCancelError(
                f"mic must keep its {self._channels} channel(s) until reset(), "
                f"not change to {channels}"
            )
        self._chains += [self._chain_type(self._settings) for _ in range(channels - 1)]
        self._channels = channels

    def _cancel(self, far: Floats, mic: Audio) -> Audio:
        if mic.ndim == 1:
            return self._cancel_channel(self._chains[0], far, mic)
        out = np.empty(mic.shape, mic.dtype)
        for index, chain in enumerate(self._chains[: mic.shape[1]]):
            out[:, index] = self._cancel_channel(chain, far, mic[:, index])
        return out

    def _cancel_channel(self, chain: Channel, far: Floats, mic: Audio) -> Audio:
        samples, missing = to_floats(mic)
        self._missing_samples += missing
        return from_floats(chain.process(far, samples, not self.frozen), mic.dtype)


def cancel(
    *,
    far: ArrayLike,
    mic: ArrayLike,
    rate: int,
    mode: str = "auto",
    suppress: bool = True,
    taps: int | None = None,
    tail_ms: float | None = None,
    delay_ms: float | None = None,
    strength: float = limits.DEFAULT_STRENGTH,
) -> Audio:
    """Return `mic` without the echo of `far`: as long as `mic`, and aligned with it.

    `far` is cut or padded to that length. See `EchoCanceller` for the rest.
    """
    far, mic = check_audio("far", far), check_audio("mic", mic)
    canceller = EchoCanceller(
        rate,
        mode,
        suppress,
        taps=taps,
        tail_ms=tail_ms,
        delay_ms=delay_ms,
        strength=strength,
    )
    lag = canceller.latency_samples
    far, mic = (_padded(x, len(mic) + lag) for x in (far[: len(mic)], mic))
    return canceller.process(far=far, mic=mic)[lag:]


def _padded(audio: Audio, frames: int) -> Audio:
    return np.pad(audio, [(0, frames - len(audio)), (0, 0)][: audio.ndim])


def _check_length(
    mode: str, taps: int | None, tail_ms: float | None
) -> tuple[int, float]:
    if taps is not None:
        taps = check_integer("taps", taps, limits.MIN_TAPS, limits.MAX_TAPS)
    if tail_ms is not None:
        tail_ms = check_number(
            "tail_ms", tail_ms, limits.MIN_TAIL_MS, limits.MAX_TAIL_MS
        )
    if mode == "room" and taps is not None:
        raise EchoCancelError("taps is for line mode; in room mode set tail_ms instead")
    if mode == "line" and tail_ms is not None:
        raise EchoCancelError("tail_ms is for room mode; in line mode set taps instead")
    return taps or limits.DEFAULT_TAPS, tail_ms or limits.DEFAULT_TAIL_MS


@cache
def _compiled_chain_type(mode: str, at_line_rate: bool) -> ChainType:
    """Import only the chain that is needed, and run it once to compile its kernels."""
    chain_type: ChainType
    if mode == "room":
        from echocancel.room.chain import RoomChain as chain_type
    elif at_line_rate:
        from echocancel.line.chain import LineChain as chain_type
    else:
        from echocancel.line.converted import ConvertedLineChain as chain_type
    rate = limits.LINE_RATE_HZ * (1 if at_line_rate else 2)
    settings = Settings(rate, True, 0.5, limits.MIN_TAPS, limits.MIN_TAIL_MS, None)
    noise = np.random.default_rng(0).standard_normal(2 * rate * PERIOD_MS // 1000)
    chain_type(settings).process(noise, to_floats(noise)[0], True)
    return chain_type
