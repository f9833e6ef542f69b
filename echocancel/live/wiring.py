"""Connects the chosen devices to the engine, one stream for each clock."""

from collections.abc import Callable
from dataclasses import dataclass

from echocancel.errors import EchoCancelError
from echocancel.live.blocks import Samples
from echocancel.live.devices import (
    DeviceName,
    Port,
    choose_format,
    find_device,
    list_devices,
)
from echocancel.live.engine import Engine, Source
from echocancel.live.streams import Stream


@dataclass(frozen=True)
class Ports:
    mic: Port
    speaker: Port | None
    far_in: Port | None
    clean_out: Port | None


def choose_ports(
    mic: DeviceName | None,
    speaker: DeviceName | None,
    far_in: DeviceName | None,
    clean_out: DeviceName | None,
) -> Ports:
    """Every device at the mic's rate, where it accepts that."""
    devices = list_devices()
    mic_port = choose_format(find_device(devices, mic, "input", "mic"), "input")
    rate, speaker_port, far_port, clean_port = mic_port.rate, None, None, None
    if speaker is not None or far_in is None:
        device = find_device(devices, speaker, "output", "speaker")
        speaker_port = choose_format(device, "output", rate)
    if far_in is not None:
        device = find_device(devices, far_in, "input", "far-end input")
        if device == mic_port.device:
            raise EchoCancelError(
                f"the mic and the far-end input are both {device}, so the talker would "
                "be cancelled too; take the far end from a virtual device or a monitor"
            )
        far_port = choose_format(device, "input", rate)
    if clean_out is not None:
        device = find_device(devices, clean_out, "output", "clean output")
        clean_port = choose_format(device, "output", rate)
    return Ports(mic_port, speaker_port, far_port, clean_port)


def wire(
    engine: Engine, ports: Ports, player: Source | None, duplex: bool
) -> list[Stream]:
    """Unopened streams, the mic's first. The far end is `player` or `ports.far_in`."""
    mic, speaker, far_in = ports.mic, ports.speaker, ports.far_in
    others, source = [], player
    if far_in:
        if speaker:
            source = bridge = engine.add_bridge(far_in.rate, speaker.rate)
        else:
            source = bridge = engine.add_heard(far_in.rate)
        others.append(Stream([far_in], lambda x, now: bridge.push(x.mean(axis=1), now)))
    if ports.clean_out:
        clean = engine.add_clean(ports.clean_out.rate)
        others.append(
            Stream([ports.clean_out], lambda out, now: engine.play(clean, out, now))
        )
    assert source
    far = source
    if not speaker:
        return [Stream([mic], _listen(engine, far)), *others]
    if duplex and can_share_a_stream(mic, speaker):

        def play_and_cancel(block: Samples, out: Samples, now_s: float) -> None:
            engine.cancel(engine.play(far, out, now_s), block[:, 0], now_s)

        return [Stream([mic, speaker], play_and_cancel), *others]
    heard = engine.add_heard(speaker.rate)
    plays = Stream(
        [speaker], lambda out, now: heard.push(engine.play(far, out, now), now)
    )
    return [Stream([mic], _listen(engine, heard)), *others, plays]


def can_share_a_stream(mic: Port, speaker: Port) -> bool:
    # Through ALSA's PulseAudio plugin, an underrun stops a duplex stream for good.
    has_plugin = any(
        device.host_api == "ALSA" and "(hw:" not in device.name
        for device in (mic.device, speaker.device)
    )
    shares_host = mic.device.host_api == speaker.device.host_api
    return shares_host and mic.rate == speaker.rate and not has_plugin


def _listen(engine: Engine, heard: Source) -> Callable[[Samples, float], None]:
    def cancel(block: Samples, now_s: float) -> None:
        engine.cancel(heard.pull(len(block), now_s), block[:, 0], now_s)

    return cancel
