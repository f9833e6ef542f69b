"""The 2100 Hz tone disabler, with which a fax or a modem claims the line.

A steady tone asks for the suppressor to be off. One that reverses its phase every
450 ms asks for no cancelling at all. Either holds while any signal follows it, in
either direction, and ends when the line falls quiet.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from echocancel.jit import helper, kernel
from echocancel.limits import LINE_RATE_HZ

NONE, PLAIN, REVERSING = 0, 1, 2

_FRAME_MS = 5
_FRAME = LINE_RATE_HZ * _FRAME_MS // 1000
_RADIANS_PER_HZ = 2 * np.pi * _FRAME_MS / 1000
# A frame holds 10.5 cycles, so the carrier's table is two frames long.
_PHASE = 2 * np.pi * 2100 / LINE_RATE_HZ * np.arange(2 * _FRAME)
_COS, _SIN = np.cos(_PHASE), np.sin(_PHASE)

# Between -31 dBm0, which must be heard, and -36 dBm0, which must not.
_MIN_POWER = 0.5 * 10 ** ((-33.5 - 3.14) / 10)
_MIN_PURITY = 0.75  # the tone's share of the power; noise 11 dB down leaves 0.9
_MAX_TURN_COS = np.cos(35 * _RADIANS_PER_HZ)  # 21 Hz off must pass
_REVERSAL_COS = np.cos(np.radians(132))  # 155 degrees is a reversal, 110 is not
_SETTLE_MS = 20
_GAP_MS = 20  # a reversal spoils a frame, and an echo path smears it over more
_PLAIN_MS = 350
_MIN_PERIOD_MS, _MAX_PERIOD_MS = 410, 490
_RELEASE_MS = 250

_DIRECTION = np.dtype(
    [
        # Sums over the frame so far.
        ("total", "f8"),
        ("energy", "f8"),
        ("in_phase", "f8"),
        ("quadrature", "f8"),
        ("expected", "c16"),  # the tone's phasor in this frame, if nothing changes
        ("previous", "c16"),  # the last frame's phasor
        ("turn", "c16"),  # mean rotation a frame, which gives the frequency
        ("tone_ms", "i8"),
        ("gap_ms", "i8"),
        ("reversed_at_ms", "i8"),
    ],
    align=True,
)
_LINE = np.dtype([("position", "i8"), ("quiet_ms", "i8"), ("state", "i8")], align=True)


@helper
def _follow(side: Any, phasor: complex, power: float) -> int:
    """Take one frame of one direction, and return the tone that it completes."""
    tone_power = phasor.real**2 + phasor.imag**2
    previous, side.previous = side.previous, phasor
    side.tone_ms += _FRAME_MS
    side.gap_ms += _FRAME_MS
    if side.gap_ms > _GAP_MS + _FRAME_MS:
        side.tone_ms = side.reversed_at_ms = 0
        side.turn = 0j
    turn = side.turn * (1 / (abs(side.turn) + 1e-30))
    side.expected *= turn
    if power < _MIN_POWER or tone_power < _MIN_PURITY * power:
        return NONE

    phasor *= 1 / np.sqrt(tone_power)
    side.previous = phasor
    agreement = (phasor * side.expected.conjugate()).real
    found = NONE
    if side.tone_ms <= _SETTLE_MS or agreement > 0.9:
        if side.gap_ms == _FRAME_MS:
            side.turn += 0.1 * (phasor * previous.conjugate() - side.turn)
    elif agreement < _REVERSAL_COS:
        period_ms = side.tone_ms - side.reversed_at_ms
        if side.reversed_at_ms and _MIN_PERIOD_MS <= period_ms <= _MAX_PERIOD_MS:
            found = REVERSING
        side.reversed_at_ms = side.tone_ms
    elif side.gap_ms <= _GAP_MS:
        return NONE  # perhaps half-way through a reversal
    elif side.tone_ms < _PLAIN_MS:
        return NONE  # a wandering phase: the gap will end this tone
    side.expected = phasor
    side.gap_ms = 0
    if side.tone_ms < _PLAIN_MS or turn.real < _MAX_TURN_COS:
        return NONE
    return max(found, PLAIN)


@kernel
def _detect(
    lines: Any, sides: Any, far: Any, mic: Any, states: NDArray[np.uint8]
) -> None:
    line = lines[0]
    for n in range(len(states)):
        for index in range(2):
            side, sample = sides[index], mic[n] if index else far[n]
            side.total += sample
            side.energy += sample * sample
            side.in_phase += sample * _COS[line.position]
            side.quadrature += sample * _SIN[line.position]
        line.position += 1
        if line.position == _FRAME or line.position == 2 * _FRAME:
            line.position %= 2 * _FRAME
            line.quiet_ms += _FRAME_MS
            for index in range(2):
                side = sides[index]
                # Taking out each frame's mean takes out DC, and most hum.
                mean = side.total / _FRAME
                power = side.energy / _FRAME - mean * mean
                phasor = complex(side.in_phase, side.quadrature) * (2**0.5 / _FRAME)
                side.total = side.energy = side.in_phase = side.quadrature = 0.0
                line.state = max(line.state, _follow(side, phasor, power))
                if power >= _MIN_POWER:
                    line.quiet_ms = 0
            if line.quiet_ms >= _RELEASE_MS:
                line.state = NONE
        states[n] = line.state


class ToneDisabler:
    """Listens to both directions of an 8 kHz line."""

    def __init__(self) -> None:
        self._line = np.zeros(1, _LINE)
        self._sides = np.zeros(2, _DIRECTION)

    @property
    def state(self) -> int:
        """`NONE`, `PLAIN` or `REVERSING`, as of the latest sample."""
        return int(self._line["state"][0])

    def process(
        self, far: NDArray[np.float64], mic: NDArray[np.float64]
    ) -> NDArray[np.uint8]:
        """The state at each sample of two equally long blocks."""
        states = np.empty(len(mic), np.uint8)
        _detect(self._line, self._sides, far, mic, states)
        return states
