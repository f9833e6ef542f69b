"""A few figures for each quarter second of a run."""

from array import array

import numpy as np
from numpy.typing import NDArray

from echocancel.numerics.arrays import Floats
from echocancel.numerics.decibels import ratio_db
from echocancel.stats import Stats

STEPS_A_SECOND = 4
_COLUMNS = "far", "mic", "out", "delay_ms", "impulses", "changes", "speech"
_ROW = np.dtype([(name, "f4") for name in _COLUMNS])
_PLAYING_SHARE = 0.01  # of the far end's loud power
SILENT_POWER = 1e-8
_LONG_ECHO_SHARE = 0.05  # of the run
_INAUDIBLE_ERLE_DB = 40.0  # with this much removed, a longer filter gains little


class Timeline:
    """`far`, `mic` and `out` are powers; `impulses` and `changes`, running counts.

    `speech` is the near end's probability at the step's end.
    """

    def __init__(self) -> None:
        self._values = array("f")
        self._mic_energy = self._out_energy = 0.0
        self._far_energy = self._difference_energy = 0.0
        self._long_echo_steps = 0

    def add(self, far: Floats, mic: Floats, out: Floats, stats: Stats) -> None:
        mic_energy, out_energy = np.sum(mic**2), np.sum(out**2)
        self._mic_energy += mic_energy
        self._out_energy += out_energy
        self._difference_energy += np.sum((mic.mean(axis=1) - far) ** 2)
        self._far_energy += np.sum(far**2)
        self._long_echo_steps += stats.long_echo
        is_found = stats.echo == "found" and stats.delay_ms is not None
        delay_ms = float(stats.delay_ms or 0) if is_found else np.nan
        powers = (far.var(), mic_energy / mic.size, out_energy / out.size)
        counts = (stats.rejected_impulses, stats.path_changes)
        self._values.extend((*powers, delay_ms, *counts, stats.speech_probability))

    @property
    def rows(self) -> NDArray[np.void]:
        return np.frombuffer(self._values, _ROW).copy()

    @property
    def erle_db(self) -> float:
        return float(ratio_db(self._mic_energy, self._out_energy))

    @property
    def speech_share(self) -> float:
        """Of the run, in which the near end talks."""
        return float(np.mean(self.rows["speech"] > 0.5))

    @property
    def mic_is_all_zeros(self) -> bool:
        return not self._mic_energy

    @property
    def sides_are_identical(self) -> bool:
        return bool(self._difference_energy < 1e-3 * self._far_energy)

    @property
    def has_long_echo(self) -> bool:
        """Whether it outlasted the filter for more than a moment, and some is left."""
        lasts = self._long_echo_steps > _LONG_ECHO_SHARE * self.rows["far"].size
        return lasts and (self.median_erle_db or 0) < _INAUDIBLE_ERLE_DB

    @property
    def found_echo(self) -> bool:
        return bool(np.isfinite(self.rows["delay_ms"]).any())

    @property
    def erle_curve_db(self) -> Floats:
        """NaN where the far end's echo is not due."""
        rows = self.rows
        far = rows["far"]
        loud = (
            np.percentile(far[far > SILENT_POWER], 90)
            if (far > SILENT_POWER).any()
            else 1
        )
        lags = np.rint(np.nan_to_num(rows["delay_ms"]) * STEPS_A_SECOND / 1000)
        played = far[np.maximum(np.arange(len(far)) - lags.astype(int), 0)]
        is_due = played > max(_PLAYING_SHARE * loud, SILENT_POWER)
        erle_db = ratio_db(rows["mic"].astype(float), rows["out"].astype(float))
        return np.where(is_due, erle_db, np.nan)

    @property
    def median_erle_db(self) -> float | None:
        """While the far end plays; None if it never does."""
        curve_db = self.erle_curve_db
        curve_db = curve_db[np.isfinite(curve_db)]
        return float(np.median(curve_db)) if len(curve_db) else None
