"""Gives a streamed MP3 the length tag that its encoder could not go back to write.

Without one, libsndfile guesses the length from the first frame's bit rate, and stops
there without a word.
"""

import mmap
import re
import struct
from typing import BinaryIO

_FRAME = re.compile(
    rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb][\x10-\xef].", re.DOTALL
)  # layer III
_MPEG1_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
_MPEG2_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_MPEG1 = 3
_TAG_BIT_RATE = 0x90


def missing_tag(file: BinaryIO, rate: int) -> tuple[int, bytes] | None:
    """Where the audio starts, and the frame to put before it. None if it has a tag."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = 0
        while data[start : start + 3] == b"ID3":
            size = data[start + 6 : start + 10]
            start += 10 + sum(byte << 7 * (3 - i) for i, byte in enumerate(size))
        if not (first := _FRAME.search(data, start, start + 4096)):
            return None
        start, header = first.start(), first[0]
        if re.search(b"Xing|Info", data[start : start + 44]):
            return None
        count, at = 0, start
        while frame := _FRAME.search(data, at):
            count, at = count + 1, frame.start() + _frame_bytes(frame[0], rate)
    header = bytes([0xFF, header[1] | 1, _TAG_BIT_RATE | header[2] & 0x0C, header[3]])
    is_mono, is_mpeg1 = header[3] >> 6 == 3, header[1] >> 3 & 3 == _MPEG1
    side_info = bytes(((17, 9), (32, 17))[is_mpeg1][is_mono])
    tag = header + side_info + b"Xing" + struct.pack(">II", 1, count)
    return start, tag.ljust(_frame_bytes(header, rate), b"\0")


def _frame_bytes(header: bytes, rate: int) -> int:
    is_mpeg1 = header[1] >> 3 & 3 == _MPEG1
    kbps = (_MPEG1_KBPS if is_mpeg1 else _MPEG2_KBPS)[header[2] >> 4]
    return (144_000 if is_mpeg1 else 72_000) * kbps // rate + (header[2] >> 1 & 1)
