"""The report's pictures, as encoded images."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from echocancel.files.process import Outcome
from echocancel.files.timeline import STEPS_A_SECOND
from echocancel.numerics.arrays import Floats

_WIDTH_IN, _DPI = 10, 120
_RANGE_DB = 80
_MAX_POINTS = 600
_BLUE, _RED, _GREY = "#1f6fb2", "#c4402f", "#9aa3ab"


def spectrograms(outcome: Outcome, levels_db: Floats) -> bytes:
    """A JPEG: PNG cannot shrink a picture of noise."""
    figure, panels = _panels(["Far end", "Mic (before)", "Output (after)"], 1.7)
    duration = _set_time_axis(panels[-1], outcome.seconds)
    top_db = max(levels_db.max(), -60)
    for panel, picture in zip(panels, levels_db, strict=True):
        image = panel.imshow(
            picture,
            origin="lower",
            aspect="auto",
            extent=(0, duration, 0, outcome.rate / 2000),
            cmap="magma",
            vmin=top_db - _RANGE_DB,
            vmax=top_db,
        )
        panel.set_ylabel("kHz")
    scale = figure.add_axes((0.925, 0.3, 0.012, 0.4))
    figure.colorbar(image, scale)
    scale.set_title("dBFS", loc="left", fontsize=10)
    return _encode(figure, "jpeg")


def curves(outcome: Outcome) -> bytes:
    noise = "; removed noise counts too" * outcome.options.denoise
    titles = [
        f"ERLE while the far end plays (near-end sound lowers it{noise})",
        "Probability that the near end talks",
        "Echo delay, with path changes in red and slips dashed",
        "Rejected impulses",
    ]
    figure, (erle, speech, delay, impulses) = _panels(titles, 1.5)
    rows = outcome.timeline.rows
    starts = np.arange(0, len(rows), -(-len(rows) // _MAX_POINTS))
    duration = _set_time_axis(impulses, outcome.seconds)
    steps = np.append(starts, len(rows)) / STEPS_A_SECOND
    edges = np.minimum(steps / outcome.seconds, 1) * duration
    middles = (edges[:-1] + edges[1:]) / 2

    def medians(values: Floats) -> Floats:
        groups = (part[np.isfinite(part)] for part in np.split(values, starts[1:]))
        return np.array([np.median(part) if len(part) else np.nan for part in groups])

    def counts(running: Floats) -> Floats:
        return np.add.reduceat(np.diff(running, prepend=0), starts)

    erle_db = np.minimum(medians(outcome.timeline.erle_curve_db), _RANGE_DB)
    erle.plot(middles, erle_db, ".-", color=_BLUE, markersize=3, linewidth=1)
    erle.axhline(0, color=_GREY, linewidth=0.8)
    erle.set_ylabel("dB")

    chances = np.add.reduceat(rows["speech"], starts) / np.diff([*starts, len(rows)])
    speech.stairs(chances, edges, fill=True, color=_BLUE)
    speech.set(ylim=(0, 1.05), yticks=(0, 0.5, 1))

    delay_ms = medians(rows["delay_ms"].astype(float))
    delay.plot(middles, delay_ms, ".", color=_BLUE, markersize=3)
    for time in middles[counts(rows["changes"]) > 0]:
        delay.axvline(time, color=_RED, linewidth=1)
    for slip in outcome.alignment.slips:
        time = slip.at_s / outcome.seconds * duration
        delay.axvline(time, color=_GREY, linewidth=1, linestyle="--")
    if np.isfinite(delay_ms).any():
        low, high = np.nanmin(delay_ms), np.nanmax(delay_ms)
        margin = 1 + 0.1 * (high - low)
        delay.set_ylim(low - margin, high + margin)
    else:
        _say(delay, "no echo found")
    delay.set_ylabel("ms")

    rejected = counts(rows["impulses"])
    impulses.stairs(rejected, edges, fill=True, color=_BLUE)
    impulses.set(ylabel="count", ylim=(0, 1.1 * max(rejected.max(), 1)))
    impulses.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return _encode(figure, "png")


def echo_path(outcome: Outcome) -> bytes:
    figure, (panel,) = _panels(["Learned echo path at the end"], 1.9)
    path = outcome.echo_path
    if len(used := np.flatnonzero(path)):
        lags = np.arange(used[0], used[-1] + 1)
        panel.plot(1000 * lags / outcome.rate, path[lags], color=_BLUE, linewidth=0.8)
        panel.margins(x=0)
    else:
        _say(panel, "nothing learned")
    panel.set(xlabel="lag behind the far end (ms)", ylabel="gain")
    return _encode(figure, "png")


def _panels(titles: Sequence[str], height_in: float) -> tuple[Figure, list[Axes]]:
    """Fixed margins, so that the time axes of all figures line up on the page."""
    total_in = height_in * len(titles) + 0.5
    figure = Figure((_WIDTH_IN, total_in), _DPI)
    figure.subplots_adjust(0.08, 0.5 / total_in, 0.91, 1 - 0.3 / total_in, hspace=0.3)
    panels = list(figure.subplots(len(titles), sharex=True, squeeze=False)[:, 0])
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title, loc="left", fontsize=10)
    return figure, panels


def _set_time_axis(panel: Axes, seconds: float) -> float:
    """Returns the duration in the axis's unit."""
    unit, duration = ("min", seconds / 60) if seconds > 300 else ("s", seconds)
    panel.set(xlabel=f"time ({unit})", xlim=(0, duration))
    return duration


def _say(panel: Axes, text: str) -> None:
    panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes)
    panel.set_yticks([])


def _encode(figure: Figure, kind: str) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=kind)
    return file.getvalue()
