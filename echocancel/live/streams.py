"""PortAudio streams whose failures reach the main thread, and that close in time."""

from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

from echocancel.errors import EchoCancelError
from echocancel.live import portaudio
from echocancel.live.devices import Port

_ALSA_BUFFER_BLOCKS = 3
# A device may be slow to start, or take its first blocks and then pause for seconds.
_STARTING_AUDIO_S = 0.3
_STALL_WHILE_STARTING_S = 5.0
_STALL_S = 1.7
_CLOSE_S = 1.0
_CLOSE_STALLED_S = 0.1
_LONGEST_LAG_S = 2.0  # some of JACK's devices report days
_LAG_STEP = 0.02  # of each callback's figure, which jitters by a buffer


class Stream:
    """Calls `handle(*buffers, now_s)`: input, output or both, as `ports` has them."""

    def __init__(self, ports: list[Port], handle: Callable[..., object]) -> None:
        self.ports, self._handle = ports, handle
        self.name = " and ".join(dict.fromkeys(str(port.device) for port in ports))
        self.xruns = 0
        self.lag_s = 0.0
        """In the first port's buffers, as the sound system reports it; 0 if unknown."""
        self.error: BaseException | None = None
        self.on_time: Callable[[float], None] | None = None
        self.muted = False
        self._frames = self._frames_seen = 0
        self._idle_s = 0.0
        self._native: Any = None

    def open(self, frames: int) -> None:
        sounddevice, ports = portaudio.load(), self.ports
        kind = "Stream" if len(ports) == 2 else f"{ports[0].direction.title()}Stream"

        # ALSA's "low" leaves a callback one block of slack, too little for Python.
        is_alsa = ports[0].device.host_api == "ALSA"
        latency = _ALSA_BUFFER_BLOCKS * frames / ports[0].rate if is_alsa else "low"

        def open_native() -> None:
            indices, channels = zip(
                *((port.device.index, port.channels) for port in ports), strict=True
            )
            try:
                self._native = getattr(sounddevice, kind)(
                    samplerate=ports[0].rate,
                    blocksize=frames,
                    device=indices if len(ports) == 2 else indices[0],
                    channels=channels if len(ports) == 2 else channels[0],
                    dtype="float32",
                    latency=latency,
                    dither_off=True,
                    callback=self._callback,
                )
            except sounddevice.PortAudioError as error:
                raise EchoCancelError(
                    f"cannot open device {self.name}: {error}; "
                    "close any program that holds it, or choose another"
                ) from None

        portaudio.call(open_native)

    def start(self) -> None:
        portaudio.call(self._native.start)

    @property
    def stalled(self) -> bool:
        is_starting = self._frames < _STARTING_AUDIO_S * self.ports[0].rate
        return self._idle_s >= (_STALL_WHILE_STARTING_S if is_starting else _STALL_S)

    def check(self, elapsed_s: float) -> None:
        """Raise what the callback raised, or that it is no longer being called."""
        if isinstance(self.error, EchoCancelError):
            raise self.error
        if self.error:
            raise EchoCancelError(
                f"the audio callback failed: {type(self.error).__name__}: {self.error}"
            ) from self.error
        is_idle = self._frames == self._frames_seen
        self._idle_s = self._idle_s + elapsed_s if is_idle else 0.0
        self._frames_seen = self._frames
        if self.stalled:
            raise EchoCancelError(
                f"no audio from device {self.name} for {self._idle_s:.1f} s: it was "
                "unplugged, or the sound server died or froze. Check both, and retry"
            )

    def close(self) -> None:
        if self._native is not None:
            portaudio.close(self._native, self.ports[0].device.host_api)

    def _callback(self, *arguments: Any) -> None:
        now_s = perf_counter()
        *buffers, frames, times, flags = arguments
        self._frames += frames
        try:
            if not self.muted:
                self.xruns += bool(flags)
                self._handle(*buffers, now_s)
                if times:
                    self._note_lag(times)
                if self.on_time:
                    self.on_time(perf_counter() - now_s)
                return
        except BaseException as error:  # PortAudio would swallow it
            self.error, self.muted = error, True
        if self.ports[-1].direction == "output":
            buffers[-1].fill(0)

    def _note_lag(self, times: Any) -> None:
        if self.ports[0].direction == "input":
            lag_s = times.currentTime - times.inputBufferAdcTime
        else:
            lag_s = times.outputBufferDacTime - times.currentTime
        if 0 < lag_s < _LONGEST_LAG_S:
            self.lag_s += (_LAG_STEP if self.lag_s else 1) * (lag_s - self.lag_s)


def close_all(streams: list[Stream]) -> None:
    """Streams that do not close in time are left behind, muted."""
    stalled = any(stream.stalled for stream in streams)
    if stalled:
        portaudio.abandon()

    def close() -> None:
        for stream in streams:
            stream.close()

    with suppress(TimeoutError):
        portaudio.call_within(_CLOSE_STALLED_S if stalled else _CLOSE_S, close)
