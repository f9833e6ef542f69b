"""Finds the device that the user means, though PortAudio may list it several times."""

import unicodedata
from collections.abc import Sequence

from echocancel.errors import EchoCancelError
from echocancel.live.devices import Device, DeviceName, Direction

# Each lists all of Windows' devices. PortAudio's latencies for them are about 10, 90
# and 120 ms. WDM-KS and ASIO have names of their own, and lock other programs out.
_WINDOWS_HOSTS = ("Windows WASAPI", "MME", "Windows DirectSound")
_MME_NAME_CHARACTERS = 31
_SEE_LIST = "`echocancel devices` lists them"


def find_device(
    devices: Sequence[Device], name: DeviceName | None, direction: Direction, role: str
) -> list[Device]:
    """The entries of one device, by rising latency. The default device for None.

    A number, or words that name a host API, give only that entry.
    """
    usable = [device for device in devices if device.channels(direction)]
    if name is None:
        for device in usable:
            if device.is_default(direction):
                return entries_of(device, devices, direction)
        raise EchoCancelError(
            f"there is no default {direction} device: name the {role}; {_SEE_LIST}"
        )
    text = _plain(str(name))
    if text.isdecimal():
        named = [device for device in devices if device.index == int(text)]
    else:
        named = [each for each in devices if _has_words(each, devices, text.split())]
    if not named:
        raise EchoCancelError(f"{role}: no device matches {name!r}; {_SEE_LIST}")
    if not (matches := [device for device in named if device in usable]):
        raise EchoCancelError(
            f"{role}: device {named[0]} has no {direction}; choose another, {_SEE_LIST}"
        )
    exact = [device for device in matches if _plain(device.name) == text]
    first, *others = _once_each(exact or matches, devices, direction)
    if others:
        listed = "".join(f"\n  {device}" for device in (first, *others))
        raise EchoCancelError(
            f"{role}: {name!r} matches several devices; give its number:{listed}"
        )
    return [each for each in entries_of(first, devices, direction) if each in matches]


def entries_of(
    device: Device, devices: Sequence[Device], direction: Direction
) -> list[Device]:
    """`device` under each host API where it can be told apart, by rising latency."""
    name, entries = _full_name(device, devices), []
    for host in _WINDOWS_HOSTS:
        alike = [
            each
            for each in devices
            if each.host_api == host
            and each.channels(direction)
            and _full_name(each, devices) == name
        ]
        entries += alike if len(alike) == 1 else []
    return entries if device in entries else [device]


def _once_each(
    matches: list[Device], devices: Sequence[Device], direction: Direction
) -> list[Device]:
    """Leave out the matches that are other matches under another host API."""
    for host in _WINDOWS_HOSTS:
        if listed := [device for device in matches if device.host_api == host]:
            return listed
    if len({device.host_api for device in matches}) < len(matches):
        return matches
    usual = {device.host_api for device in devices if device.is_default(direction)}
    return [device for device in matches if device.host_api in usual] or matches


def _full_name(device: Device, devices: Sequence[Device]) -> str:
    """The name that MME cut short, if only one can be meant."""
    if device.host_api != "MME" or len(device.name) < _MME_NAME_CHARACTERS:
        return device.name
    names = {
        each.name
        for each in devices
        if each.host_api in _WINDOWS_HOSTS
        and each.host_api != "MME"
        and bool(each.inputs) == bool(device.inputs)
        and each.name.startswith(device.name)
    }
    return names.pop() if len(names) == 1 else device.name


def _has_words(device: Device, devices: Sequence[Device], words: list[str]) -> bool:
    name, host = _plain(_full_name(device, devices)), _plain(device.host_api).split()
    return any(word in name for word in words) and all(
        word in name or word in host for word in words
    )


def _plain(text: str) -> str:
    """As it would be typed: macOS has curly apostrophes, and accents as two signs."""
    text = unicodedata.normalize("NFKC", text).casefold().strip()
    return text.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
