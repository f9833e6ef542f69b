"""Echo cancellation for a pipecat pipeline. See docs/agents.md."""

from typing import Any

from echocancel.errors import EchoCancelError, check_integer
from echocancel.integrations.call import Call, to_far, to_frames
from echocancel.limits import MAX_CHANNELS
from echocancel.stats import Stats

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.frames import frames
    from pipecat.processors.frame_processor import FrameDirection, FrameProcessor
except ImportError as error:
    raise ImportError(
        f'this adapter needs pipecat ({error}): pip install "echocancel[pipecat]"'
    ) from error

__all__ = ["EchoFilter"]


class EchoFilter(BaseAudioFilter):
    """One call's `audio_in_filter`. Put its `tap()` right after `transport.output()`.

    Args:
        channels: of the mic. Needed only if its frames do not reach the tap.
        options: `EchoCanceller`'s mode, suppress, taps, tail_ms, delay_ms and strength.
    """

    def __init__(self, *, channels: int = 1, **options: Any) -> None:
        self._call = Call(options)
        self._channels = check_integer("channels", channels, 1, MAX_CHANNELS)
        self._rate, self._enabled = 0, True
        self._tapped = False
        self._part_frame = b""

    @property
    def stats(self) -> Stats:
        return self._call.stats

    def tap(self, destination: str | None = None) -> FrameProcessor:
        """The processor that notes what the transport plays to `destination`."""
        self._tapped = True
        return EchoTap(self, destination)

    async def ready(self) -> None:
        """Wait until a pipeline that has started can cancel."""
        await self._call.ready()

    async def start(self, sample_rate: int) -> None:
        if not self._tapped:
            raise EchoCancelError(
                "EchoFilter cannot hear the agent: put its tap() in the pipeline, "
                "right after transport.output()"
            )
        # Not awaited: a first compile may outlast pipecat's time for setting up.
        self._call.prepare(sample_rate)
        self._rate = sample_rate

    async def stop(self) -> None:
        self._call.stop()

    async def process_frame(self, frame: frames.FilterControlFrame) -> None:
        if isinstance(frame, frames.FilterEnableFrame):
            self._enabled = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        audio = self._part_frame + audio
        whole = len(audio) - len(audio) % (2 * self._channels)
        audio, self._part_frame = audio[:whole], audio[whole:]
        # It listens even while disabled, to stay in step with the speaker.
        out = self._call.clean(to_frames(audio, self._channels), self._rate)
        return out.tobytes() if self._enabled else audio

    async def _follow(self, frame: frames.Frame, destination: str | None) -> None:
        if isinstance(frame, frames.InputAudioRawFrame):
            self._channels = frame.num_channels
        elif frame.transport_destination != destination:
            return
        elif isinstance(frame, frames.OutputAudioRawFrame):
            self._call.play(to_far(frame.audio, frame.num_channels), frame.sample_rate)
        elif isinstance(frame, frames.BotStartedSpeakingFrame):
            await self._call.in_step()  # the transport writes once this has returned
        elif isinstance(frame, frames.InterruptionFrame):
            self._call.stop()


class EchoTap(FrameProcessor):
    def __init__(self, echo: EchoFilter, destination: str | None) -> None:
        # Without a queue of its own, where an interruption would discard played audio.
        super().__init__(enable_direct_mode=True)
        self._echo, self._destination = echo, destination

    async def process_frame(
        self, frame: frames.Frame, direction: FrameDirection
    ) -> None:
        await super().process_frame(frame, direction)
        if direction == FrameDirection.DOWNSTREAM:
            await self._echo._follow(frame, self._destination)
        await self.push_frame(frame, direction)
