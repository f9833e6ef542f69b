"""The demo's figure: a column for each scene."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from echocancel.evaluation import demo
from echocancel.evaluation.demo import Scene
from echocancel.measures import erle_curve_db

_TITLES = {"line": "Telephone line, 8 kHz", "room": "Living room, 16 kHz"}
_GREY, _BLUE, _ORANGE = "#b4b8bf", "#1565c0", "#e07b00"
_WINDOW_MS = 250
_PATH_SHOWN_MS = 22
_ENVELOPE_POINTS = 1600


def draw(scenes: Sequence[Scene]) -> Figure:
    figure = Figure(figsize=(12, 9), dpi=100, layout="constrained")
    grid = figure.subplots(4, len(scenes), sharey="row", squeeze=False)
    for scene, (waves, erle, nmsd, path) in zip(scenes, grid.T, strict=True):
        _waveforms(waves, scene)
        _curves(erle, nmsd, scene)
        _paths(path, scene)
        for axes in (waves, erle, nmsd):
            _mark_events(axes, labelled=axes is waves)
        nmsd.set_xlabel("Time, s")
    labels = ("Waveform", "ERLE on the echo, dB", "NMSD, dB", "Echo path at the end")
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[:, 0]:
        # Above the axes, where no curve can run beneath it.
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=2,
            fontsize="small",
            frameon=False,
            borderaxespad=0,
        )
    figure.align_ylabels()
    return figure


def _waveforms(axes: Axes, scene: Scene) -> None:
    time_s = np.linspace(0, demo.SECONDS, _ENVELOPE_POINTS)
    for audio, colour, label in (
        (scene.call.mic, _GREY, "before"),
        (scene.after, _BLUE, "after"),
    ):
        rows = audio.reshape(_ENVELOPE_POINTS, -1)
        axes.fill_between(
            time_s, rows.min(1), rows.max(1), color=colour, lw=0.4, label=label
        )
    axes.set_ylim(-0.55, 0.7)
    axes.set_title(_TITLES[scene.name], weight="bold", loc="left")


def _curves(erle: Axes, nmsd: Axes, scene: Scene) -> None:
    call = scene.call
    for track, colour, label in (
        (scene.rls, _ORANGE, "plain RLS"),
        (scene.ours, _BLUE, "echocancel, linear"),
    ):
        if track is None:
            continue
        style: dict[str, Any] = {"color": colour, "label": label}
        curve = erle_curve_db(
            mic=call.echo,
            out=track.out - call.near,
            rate=call.rate,
            window_ms=_WINDOW_MS,
        )
        time_s = (np.arange(len(curve)) + 0.5) * _WINDOW_MS / 1000
        muted = (demo.MUTE_S[0] < time_s) & (time_s < demo.MUTE_S[1])
        erle.plot(time_s, np.where(muted, np.nan, curve), **style)
        time_s = np.arange(1, len(track.nmsd_db) + 1) * demo.STEP_MS / 1000
        nmsd.plot(time_s, track.nmsd_db, **style)
    erle.grid(axis="y", alpha=0.3)
    nmsd.grid(axis="y", alpha=0.3)


def _paths(axes: Axes, scene: Scene) -> None:
    true, per_ms = scene.call.paths[max(scene.call.paths)], scene.call.rate / 1000
    for path, colour, width, label in (
        (true, _GREY, 3.5, "true"),
        (scene.ours.path, _BLUE, 1, "learned"),
    ):
        axes.plot(np.arange(len(path)) / per_ms, path, colour, lw=width, label=label)
    start_ms = true.nonzero()[0][0] / per_ms - 3
    axes.set(xlim=(start_ms, start_ms + _PATH_SHOWN_MS), xlabel="Lag, ms")


def _mark_events(axes: Axes, labelled: bool) -> None:
    axes.set_xlim(0, demo.SECONDS)
    axes.axvline(demo.PATH_CHANGE_S, color="black", lw=0.8, linestyle=":")
    events = {
        "knocks": demo.KNOCKS_S,
        "double talk": demo.DOUBLE_TALK_S,
        "muted": demo.MUTE_S,
    }
    for span in events.values():
        axes.axvspan(*span, color="#f3efe2", zorder=0)
    if labelled:
        events["path change"] = (demo.PATH_CHANGE_S, demo.PATH_CHANGE_S)
        for name, (start_s, _) in events.items():
            axes.text(
                start_s + 0.1,
                0.97,
                name,
                va="top",
                transform=axes.get_xaxis_transform(),
            )
