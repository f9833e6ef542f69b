"""A canceller running on a sound card, as a context manager."""

import re
import threading
from collections.abc import Callable
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from time import monotonic
from typing import Any, Self

from echocancel.canceller import EchoCanceller
from echocancel.errors import EchoCancelError, check_number
from echocancel.files.formats.reader import AudioReader, StrPath
from echocancel.live import limits, recorder, streams, wiring
from echocancel.live.blocks import Samples, silence
from echocancel.live.devices import DeviceName, Port
from echocancel.live.engine import Engine
from echocancel.live.player import Player
from echocancel.live.ports import choose_ports
from echocancel.live.status import LiveStatus
from echocancel.options import Options

_TICK_S = 0.05
_FILES_DEADLINE_S = 1.0


class LiveSession:
    """Cancels the far end's echo from a microphone, for the length of a `with` block.

    A device is a number or a name from `echocancel devices`, or words of a name. A
    stereo far end is played, cancelled and recorded in stereo, unless the speaker is
    mono.

    Args:
        mic: the input to clean; the default input if not given.
        speaker: plays the far end; the default output if not given. With `far_in` and
            no `speaker` nothing is played, as `far_in` is then a monitor.
        play: an audio file to use as the far end.
        far_in: an input to use as the far end. With neither, bundled speech is played.
        clean_out: an output for the cleaned mic.
        record: a folder for far.wav, mic.wav and out.wav, which are replaced.
        seconds: when to end; otherwise a second after a played file, or never.
        block_ms: the audio handled by each callback.
        duplex: if False, mic and speaker are not put in one stream, and so may drift.
        on_clean: gets each cleaned float32 block, inside the callback: keep it quick.
        options: as for `EchoCanceller`, whose rate is the mic's.

    A failure ends the session. It is raised once, as an `EchoCancelError`, by `wait`
    or on leaving the block.
    """

    def __init__(
        self,
        *,
        mic: DeviceName | None = None,
        speaker: DeviceName | None = None,
        play: StrPath | None = None,
        far_in: DeviceName | None = None,
        clean_out: DeviceName | None = None,
        record: StrPath | None = None,
        seconds: float | None = None,
        block_ms: float = limits.DEFAULT_BLOCK_MS,
        duplex: bool = True,
        on_clean: Callable[[Samples], object] | None = None,
        **options: Any,
    ) -> None:
        if play is not None and far_in is not None:
            raise EchoCancelError("the far end is either play or far_in, not both")
        if seconds is not None:
            check_number("seconds", seconds, limits.MIN_SECONDS, limits.MAX_SECONDS)
        check_number("block_ms", block_ms, limits.MIN_BLOCK_MS, limits.MAX_BLOCK_MS)
        if on_clean is not None and not callable(on_clean):
            raise EchoCancelError(f"on_clean must be a function, not {on_clean!r}")
        # It has no use for these two, but has always taken them.
        unused = {"far_rate", "encoding"}
        self._options = Options.of({n: options[n] for n in options.keys() - unused})
        self._play = _optional_path("play", play)
        self._record = _optional_path("record", record)
        stereo = self._play is not None and _check_play(self._play, self._record) == 2
        self._seconds, self._duplex = seconds, duplex
        self._ports = choose_ports(mic, speaker, far_in, clean_out, stereo)
        self.canceller = EchoCanceller(self._ports.mic.rate, **options)
        _warm_up(self.canceller, self._ports.far_channels)
        self._engine = Engine(self.canceller, block_ms)
        self._engine.on_clean = on_clean
        if seconds is not None:
            self._engine.stop_after(seconds)
        self._player: Player | None = None
        self._streams: list[streams.Stream] = []
        self._file_threads: list[threading.Thread] = []
        self._resources = ExitStack()
        self._stopping, self._closed, self._ended = (
            threading.Event() for _ in range(3)
        )
        self._is_started = False
        self._error: BaseException | None = None

    def __enter__(self) -> Self:
        if self._is_started:
            raise EchoCancelError("a LiveSession runs once; create another")
        self._is_started = True
        try:
            self._start()
        except BaseException:
            self._shut_down()
            raise
        threading.Thread(
            target=self._watch, name="echocancel-watch", daemon=True
        ).start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._stopping.set()
        self._ended.wait()
        if kind is None:
            self._raise_error()

    def wait(self, timeout: float | None = None) -> bool:
        """Wait for the end, or for `timeout` seconds. True if the session has ended."""
        if not self._is_started:
            raise EchoCancelError("the session has not started; use it in a with block")
        # In steps, since Ctrl-C does not interrupt a wait on Windows.
        while timeout is None and not self._ended.wait(_TICK_S):
            pass
        if has_ended := self._ended.wait(timeout):
            self._raise_error()
        return has_ended

    @property
    def status(self) -> LiveStatus:
        """A snapshot; after the end, the last one."""
        engine, gauges, rate = self._engine, self._engine.gauges, self.canceller.rate
        far_dbfs, mic_dbfs, out_dbfs = gauges.levels_dbfs
        return LiveStatus(
            seconds=max(0, engine.frames - self.canceller.latency_samples) / rate,
            rate=rate,
            mode=self.canceller.mode,
            latency_ms=1000 * self.canceller.latency_samples / rate,
            buffer_ms=1000 * engine.buffer_s,
            far_dbfs=far_dbfs,
            mic_dbfs=mic_dbfs,
            out_dbfs=out_dbfs,
            erle_db=gauges.erle_db,
            cpu_load=gauges.cpu_load,
            callback_p99_ms=gauges.callback_p99_ms,
            xruns=sum(stream.xruns for stream in self._streams)
            + sum(bridge.dropouts for bridge in engine.bridges),
            stats=self.canceller.stats,
            erle_counts_noise=self._options.denoise,
        )

    @property
    def devices(self) -> dict[str, str]:
        """The device chosen for each of mic, speaker, far_in and clean_out in use."""
        roles = vars(self._ports).items()
        return {role: str(it.device) for role, it in roles if isinstance(it, Port)}

    def _start(self) -> None:
        engine, ports = self._engine, self._ports
        if ports.speaker and not ports.far_in:
            reader = None
            if self._play:
                reader = self._resources.enter_context(AudioReader(self._play))
            rate, repeat = ports.speaker.rate, self._seconds is not None
            frames = engine.block_frames(rate)
            self._player = Player(reader, rate, frames, repeat, ports.far_channels)
            self._resources.callback(self._player.close)
            self._run_beside(self._player.run)
        self._streams = wiring.wire(engine, ports, self._player, self._duplex)
        self._streams[0].on_time = engine.gauges.add_time
        for stream in self._streams:
            stream.open(engine.block_frames(stream.ports[0].rate))
        # Last, so that a mistake in anything else leaves earlier recordings alone.
        if self._record:
            engine.recorder = recorder.Recorder(
                self._record,
                self.canceller.rate,
                self.canceller.latency_samples,
                ports.far_channels,
            )
            self._run_beside(engine.recorder.run)
        for stream in self._streams:
            stream.start()

    def _run_beside(self, job: Callable[[Callable[[float], bool]], None]) -> None:
        def run() -> None:
            try:
                job(self._closed.wait)
            except Exception as error:
                self._fail(error)

        thread = threading.Thread(target=run, name="echocancel-files", daemon=True)
        self._file_threads.append(thread)
        thread.start()

    def _watch(self) -> None:
        try:
            then_s = monotonic()
            while not self._stopping.wait(_TICK_S) and not self._has_run_out():
                # If this whole process was suspended, the devices are not to blame.
                elapsed_s, then_s = min(monotonic() - then_s, 4 * _TICK_S), monotonic()
                for stream in self._streams:
                    stream.check(elapsed_s)
            for stream in self._streams:
                stream.check(0.0)
        except Exception as error:
            self._fail(error)
        finally:
            self._shut_down()

    def _has_run_out(self) -> bool:
        if self._seconds is not None:
            return self._engine.ended
        return self._player is not None and self._player.ended

    def _shut_down(self) -> None:
        try:
            for stream in self._streams:
                stream.muted = True
            streams.close_all(self._streams)
            self._closed.set()  # only now has the last callback left its block
            deadline_s = monotonic() + _FILES_DEADLINE_S
            for thread in self._file_threads:
                thread.join(max(deadline_s - monotonic(), _TICK_S))
                if thread.is_alive():
                    self._fail(
                        EchoCancelError(
                            "the disk does not answer; a recording may lack its end"
                        )
                    )
            self._resources.close()
        finally:
            self._ended.set()

    def _fail(self, error: BaseException) -> None:
        self._error = self._error or error
        self._stopping.set()

    def _raise_error(self) -> None:
        error, self._error = self._error, None
        if error:
            raise error


def _optional_path(name: str, value: object) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | PathLike):
        raise EchoCancelError(f"{name} must be a path, not {type(value).__name__}")
    return Path(value)


def _check_play(play: Path, record: Path | None) -> int:
    """Refuse the file now, and not after compiling. Returns its channel count."""
    for name in recorder.NAMES if play.exists() else ():
        if record and (record / name).exists() and play.samefile(record / name):
            raise EchoCancelError(
                f"recording would replace {play}, which is to be played; "
                "record to another folder"
            )
    try:
        with AudioReader(play) as reader:
            return reader.channels
    except EchoCancelError as error:  # only `process` has flags for headerless files
        advice = re.sub(r"give --raw-.*", "convert it to WAV", str(error))
        raise EchoCancelError(advice) from None


def _warm_up(canceller: EchoCanceller, far_channels: int) -> None:
    """Leave nothing for the first callback to compile or load."""
    frames = canceller.rate // 2
    canceller.process(far=silence(frames, far_channels), mic=silence(frames, 1))
    canceller.reset()
