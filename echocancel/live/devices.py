"""Lists sound devices, and finds a format that one accepts."""

from dataclasses import dataclass
from typing import Literal

from echocancel.errors import EchoCancelError
from echocancel.limits import MAX_RATE_HZ, MIN_RATE_HZ
from echocancel.live import portaudio

Direction = Literal["input", "output"]
DeviceName = int | str

_USUAL_RATES_HZ = (48000, 44100, 32000, 24000, 16000, 96000, 192000, 22050, 8000)


@dataclass(frozen=True)
class Device:
    index: int
    name: str
    host_api: str
    inputs: int
    outputs: int
    rate: int
    default_input: bool
    default_output: bool

    def channels(self, direction: Direction) -> int:
        return self.inputs if direction == "input" else self.outputs

    def is_default(self, direction: Direction) -> bool:
        return self.default_input if direction == "input" else self.default_output

    def __str__(self) -> str:
        return f"{self.index} {self.name!r} ({self.host_api})"


@dataclass(frozen=True)
class Port:
    """One direction of a device, in a format that it accepts."""

    device: Device
    direction: Direction
    rate: int
    channels: int


def list_devices() -> list[Device]:
    """All devices; there is at least one."""
    sounddevice = portaudio.load()
    hosts, (mic, speaker) = sounddevice.query_hostapis(), sounddevice.default.device
    devices = [
        Device(
            index=index,
            name=info["name"],
            host_api=hosts[info["hostapi"]]["name"],
            inputs=info["max_input_channels"],
            outputs=info["max_output_channels"],
            rate=round(info["default_samplerate"]),
            default_input=index == mic,
            default_output=index == speaker,
        )
        for index, info in enumerate(sounddevice.query_devices())
    ]
    if not devices:
        raise EchoCancelError(
            "no sound device was found. Connect one, or start the sound server; "
            "`echocancel demo` and `echocancel process` need none"
        )
    return devices


def choose_format(
    device: Device, direction: Direction, wish_hz: int = 0, stereo: bool = False
) -> Port:
    """Prefer the rate `wish_hz`, then the device's own."""
    sounddevice = portaudio.load()
    check = getattr(sounddevice, f"check_{direction}_settings")
    most = device.channels(direction)
    # Opened mono, some stereo devices would use only their left side.
    counts = (2, 1) if most == 2 else (1, 2, most)
    if stereo and most > 2:
        counts = (2, 1, most)

    def search() -> Port:
        refusals = []
        for rate in dict.fromkeys((wish_hz, device.rate, *_USUAL_RATES_HZ)):
            for channels in counts if MIN_RATE_HZ <= rate <= MAX_RATE_HZ else ():
                try:
                    check(device.index, channels, "float32", samplerate=rate)
                    return Port(device, direction, rate, channels)
                except sounddevice.PortAudioError as error:
                    refusals.append(error)
        raise EchoCancelError(
            f"device {device} accepts no {direction} format ({refusals[0]}); "
            "close any program that holds it, or choose another"
        )

    return portaudio.call(search)
