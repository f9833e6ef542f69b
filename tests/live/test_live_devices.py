"""The choice of devices, on lists as PortAudio gives them on each system."""

from types import SimpleNamespace

import pytest

from echocancel import EchoCancelError
from echocancel.live import portaudio
from echocancel.live.ports import choose_ports

WASAPI, MME, DIRECT = "Windows WASAPI", "MME", "Windows DirectSound"
MIC = "Microphone Array (Intel® Smart Sound Technology for Digital Microphones)"
SPEAKERS = "Speakers (Realtek High Definition Audio)"
CABLE_A, CABLE_B = (
    "CABLE-A Output (VB-Audio Cable A)",
    "CABLE-B Input (VB-Audio Cable B)",
)
# As (name, inputs, outputs). The first input and the first output are the defaults.
LAPTOP = [
    (MIC, 4, 0),
    (CABLE_A, 2, 0),
    ("CABLE-B Output (VB-Audio Cable B)", 2, 0),
    (SPEAKERS, 0, 2),
    ("CABLE-A Input (VB-Audio Cable A)", 0, 2),
    (CABLE_B, 0, 2),
    ("DELL U2720Q (NVIDIA High Definition Audio)", 0, 6),
]
KERNEL_STREAMING = [
    ("Speakers 1 (Realtek HD Audio output with SST)", 0, 2),
    ("Speakers 2 (Realtek HD Audio output with SST)", 0, 2),
    ("PC Speaker (Realtek HD Audio output with SST)", 2, 0),
    ("Microphone Array 1 ()", 2, 0),
    ("Stereo Mix (Realtek HD Audio Stereo input)", 2, 0),
    (CABLE_A, 8, 0),
    ("Speakers (VB-Audio Point)", 0, 16),
]
MAC = [
    ("MacBook Pro Microphone", 1, 0),
    ("MacBook Pro Speakers", 0, 2),
    ("BlackHole 16ch", 16, 16),
    ("BlackHole 2ch", 2, 2),
    ("Zoe\N{COMBINING DIAERESIS}\N{RIGHT SINGLE QUOTATION MARK}s AirPods", 1, 0),
    ("Zoe\N{COMBINING DIAERESIS}\N{RIGHT SINGLE QUOTATION MARK}s AirPods", 0, 2),
    ("Studio Display Speakers", 0, 8),
    ("Speakerphone", 1, 1),
]


class PortAudioError(Exception):
    pass


class Machine:
    """Stands in for sounddevice. `fails` is the step at which WASAPI does."""

    PortAudioError = PortAudioError

    def __init__(self, hosts, defaults, fails=None):
        self._hosts, self._fails, self.open_streams = list(hosts), fails, 0
        self._devices = [(host, *row) for host, rows in hosts.items() for row in rows]
        names = [name for _, name, *_ in self._devices]
        self.default = SimpleNamespace(device=[names.index(n) for n in defaults])
        self.InputStream = self.OutputStream = self._open
        self.check_input_settings = self.check_output_settings = self._check

    def query_hostapis(self):
        return [{"name": host} for host in self._hosts]

    def query_devices(self):
        return [
            {
                "name": name,
                "hostapi": self._hosts.index(host),
                "max_input_channels": inputs,
                "max_output_channels": outputs,
                "default_samplerate": 44100.0 if host in (MME, DIRECT) else 48000.0,
            }
            for host, name, inputs, outputs in self._devices
        ]

    def _step(self, index, step):
        if self._devices[index][0] == WASAPI and step == self._fails:
            raise PortAudioError("Invalid device")

    def _check(self, index, channels, dtype, samplerate):
        host, _, *counts = self._devices[index]
        self._step(index, "check")
        # Shared WASAPI takes only the mixer's format, and mono for stereo.
        fits = channels == max(counts) or (channels, max(counts)) == (1, 2)
        if channels > max(counts) or (host == WASAPI and not fits):
            raise PortAudioError("Invalid number of channels")
        if host == WASAPI and samplerate != 48000:
            raise PortAudioError("Invalid sample rate")

    def _open(self, device, **_):
        def close():
            self.open_streams -= 1

        self._step(device, "open")
        self.open_streams += 1
        return SimpleNamespace(start=lambda: self._step(device, "start"), close=close)


def windows(endpoints=LAPTOP, fails=None):
    cut = [(name[:31], *counts) for name, *counts in endpoints]
    hosts = {
        MME: [
            ("Microsoft Sound Mapper - Input", 2, 0),
            ("Microsoft Sound Mapper - Output", 0, 2),
            *cut,
        ],
        DIRECT: [
            ("Primary Sound Capture Driver", 2, 0),
            ("Primary Sound Driver", 0, 2),
            *endpoints,
        ],
        WASAPI: endpoints[::-1],
        "Windows WDM-KS": KERNEL_STREAMING,
    }
    return Machine(hosts, [MIC[:31], SPEAKERS[:31]], fails)


def mac():
    return Machine({"Core Audio": MAC}, [MAC[0][0], MAC[1][0]])


@pytest.fixture
def choose(monkeypatch):
    def choose(machine, mic=None, speaker=None, far_in=None, clean_out=None, **more):
        monkeypatch.setattr(portaudio, "load", lambda: machine)
        ports = choose_ports(mic, speaker, far_in, clean_out, **more)
        assert machine.open_streams == 0
        return ports

    return choose


def named(*ports):
    return [(port.device.name, port.device.host_api) for port in ports]


def test_the_manuals_windows_call_runs_on_wasapi(choose):
    ports = choose(windows(), None, "speakers", "cable-a output", "cable-b input")
    chosen = named(ports.mic, ports.speaker, ports.far_in, ports.clean_out)
    assert chosen == [(name, WASAPI) for name in (MIC, SPEAKERS, CABLE_A, CABLE_B)]
    assert (ports.mic.rate, ports.mic.channels, ports.far_channels) == (48000, 4, 2)


def test_the_manuals_mac_call(choose):
    ports = choose(mac(), None, "macbook speakers", "blackhole 2ch", "blackhole 16ch")
    chosen = ports.mic, ports.speaker, ports.far_in, ports.clean_out
    assert [port.device.index for port in chosen] == [0, 1, 3, 2]


@pytest.mark.parametrize(
    ("words", "name", "host"),
    [
        (None, SPEAKERS, WASAPI),
        ("realtek", SPEAKERS, WASAPI),
        (SPEAKERS, SPEAKERS, WASAPI),
        (SPEAKERS[:31], SPEAKERS, WASAPI),
        ("speakers MME", SPEAKERS[:31], MME),
        ("realtek audio mme", SPEAKERS[:31], MME),
        ("speakers directsound", SPEAKERS, DIRECT),
        (5, SPEAKERS[:31], MME),
        (" 5", SPEAKERS[:31], MME),
        ("mapper", "Microsoft Sound Mapper - Output", MME),
        ("vb-audio speakers", "Speakers (VB-Audio Point)", "Windows WDM-KS"),
    ],
)
def test_a_windows_device_is_one_match(choose, words, name, host):
    assert named(choose(windows(), speaker=words).speaker) == [(name, host)]


@pytest.mark.parametrize("step", ["check", "open", "start"])
def test_where_wasapi_fails_the_next_host_api_is_used(choose, step):
    ports = choose(windows(fails=step), speaker="realtek audio")
    assert named(ports.mic, ports.speaker) == [(MIC[:31], MME), (SPEAKERS[:31], MME)]


def test_a_name_cut_short_is_not_taken_for_another_device(choose):
    other = "Speakers (Realtek High Definition Audio USB)"
    machine = windows([*LAPTOP, (other, 0, 2)], fails="open")
    assert named(choose(machine, speaker="usb").speaker) == [(other, DIRECT)]
    assert choose(machine).speaker.device.index == 5


@pytest.mark.parametrize("second", ["Speakers (2- USB Audio Device)", SPEAKERS])
def test_two_devices_are_listed_once_each(choose, second):
    with pytest.raises(EchoCancelError, match="matches several devices") as refusal:
        choose(windows([*LAPTOP, (second, 0, 2)]), speaker="speakers")
    assert str(refusal.value).splitlines()[1:] == [
        f"  20 {second!r} ({WASAPI})",
        f"  24 {SPEAKERS!r} ({WASAPI})",
    ]


def test_the_mic_is_no_far_end_under_another_host_api(choose):
    with pytest.raises(EchoCancelError, match="the mic and the far-end input are both"):
        choose(windows(), far_in="microphone mme")


def test_a_mac_name_is_found_as_it_is_typed(choose):
    ports = choose(mac(), "zoë's airpods", "Zoë's")
    assert (ports.mic.device.index, ports.speaker.device.index) == (4, 5)


def test_linux_keeps_to_the_host_api_of_its_default(choose):
    alsa = [("USB Audio (hw:1,0)", 1, 2), ("USB Audio (hw:1,0) 2", 1, 0)]
    machine = Machine({"JACK": [("USB Audio", 1, 2)], "ALSA": alsa}, [alsa[0][0]] * 2)
    ports = choose(machine, "usb audio (hw:1,0)", "usb")
    assert named(ports.mic, ports.speaker) == [(alsa[0][0], "ALSA")] * 2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (99, "no device matches 99"),
        (-1, "no device matches -1"),
        ("", "no device matches ''"),
        ("wasapi", "no device matches 'wasapi'"),
        ("dell", "has no input"),
        ("cable", "matches several devices"),
    ],
)
def test_a_wrong_name_is_explained(choose, name, message):
    with pytest.raises(EchoCancelError, match=message):
        choose(windows(), mic=name)


def test_a_missing_default_is_explained(choose):
    machine = mac()
    machine.default.device[0] = -1
    with pytest.raises(EchoCancelError, match="no default input device: name the mic"):
        choose(machine)


@pytest.mark.parametrize(
    ("machine", "options", "speaker_channels", "far_channels"),
    [
        (mac, {}, 2, 1),
        (mac, {"plays_stereo": True}, 2, 2),
        (mac, {"speaker": "studio"}, 1, 1),
        (mac, {"speaker": "studio", "plays_stereo": True}, 2, 2),
        (mac, {"speaker": "speakerphone", "plays_stereo": True}, 1, 1),
        (mac, {"speaker": "studio", "far_in": "16ch"}, 2, 2),
        (mac, {"speaker": "macbook", "far_in": "speakerphone"}, 2, 1),
        (mac, {"far_in": "2ch"}, None, 2),
        (windows, {"speaker": "dell", "plays_stereo": True}, 6, 2),
        (windows, {"mic": "cable-a", "far_in": "array"}, None, 1),
    ],
)
def test_stereo_is_kept_where_both_ends_have_it(
    choose, machine, options, speaker_channels, far_channels
):
    ports = choose(machine(), **options)
    assert (ports.speaker and ports.speaker.channels) == speaker_channels
    assert ports.far_channels == far_channels
