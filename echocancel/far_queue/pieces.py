"""A stretch of far end, kept as the pieces that it came in."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from echocancel.numerics.arrays import Floats


class Pieces:
    """Each is (frames,) or (2, frames). Silence takes no memory."""

    def __init__(self, pieces: Iterable[Floats] = ()) -> None:
        self.pieces = deque(pieces)
        self.frames = sum(piece.shape[-1] for piece in self.pieces)

    def add(self, piece: Floats) -> None:
        self.pieces.append(piece)
        self.frames += piece.shape[-1]

    def add_silence(self, frames: int) -> None:
        if frames > 0:
            self.frames += frames
            if self.pieces and _is_silence(self.pieces[-1]):
                frames += len(self.pieces.pop())
            self.pieces.append(np.broadcast_to(0.0, frames))

    def take(self, frames: int) -> list[Floats]:
        """The first `frames`, or all if there are fewer."""
        frames = min(max(frames, 0), self.frames)
        self.frames -= frames
        taken = []
        while frames:
            piece = self.pieces.popleft()
            if piece.shape[-1] > frames:
                self.pieces.appendleft(piece[..., frames:])
                piece = piece[..., :frames]
            taken.append(piece)
            frames -= piece.shape[-1]
        return taken


def joined(pieces: Iterable[Floats], frames: int) -> Floats:
    """`pieces` in a row, then silence. It has two channels if any of them has."""
    far, at = np.zeros(frames), 0
    for piece in pieces:
        if piece.ndim > far.ndim:
            far = np.stack([far, far])
        far[..., at : at + piece.shape[-1]] = piece
        at += piece.shape[-1]
    return far


def sound_frames(pieces: Iterable[Floats]) -> int:
    """Their length, without what `add_silence` added."""
    return sum(piece.shape[-1] for piece in pieces if not _is_silence(piece))


def _is_silence(piece: Floats) -> bool:
    return piece.strides == (0,) and not piece.flags.writeable
