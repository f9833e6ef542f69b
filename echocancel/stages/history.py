"""The recent past of a signal, addressed by sample number."""

import numpy as np

from echocancel.numerics.arrays import Floats

_SLACK = 32  # samples past the end of a view, which a vectorised kernel may read


class History:
    """Holds at least the last `keep_samples`; silence precedes sample 0."""

    def __init__(self, keep_samples: int, max_block_samples: int) -> None:
        self._keep, self._max_block = keep_samples, max_block_samples
        self._samples = np.zeros(keep_samples + max_block_samples + _SLACK)
        self._first = -keep_samples
        self.end = 0

    def append(self, block: Floats) -> None:
        held = self.extend(len(block))
        held[len(held) - len(block) :] = block

    def extend(self, count: int) -> Floats:
        """A view of all that is held; the caller fills its last `count` samples."""
        at = self.end - self._first
        if at + count > self._keep + self._max_block:
            self._samples[: self._keep] = self._samples[at - self._keep : at]
            self._first, at = self.end - self._keep, self._keep
        self.end += count
        return self._samples[: at + count]

    def read(self, start: int, count: int) -> Floats:
        """A view that lasts until the next `append`."""
        at = start - self._first
        assert at >= 0 and start + count <= self.end
        return self._samples[at : at + count]

    def before(self, stop: int) -> Floats:
        """A view of all that is held, up to sample `stop`."""
        return self._samples[: stop - self._first]

    def latest(self, count: int, delay_samples: int = 0) -> Floats:
        return self.read(self.end - delay_samples - count, count)
