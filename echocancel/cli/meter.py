"""The live meter: bars on a terminal, a plain line each second elsewhere."""

import sys
from collections.abc import Callable

from rich.console import Console
from rich.live import Live
from rich.text import Text

from echocancel.live.status import LiveStatus

_REDRAW_S = 0.1
_LINE_S = 1.0
_FLOOR_DBFS = -80
_BAR_CELLS = 40


def show_meter(
    wait: Callable[[float], bool], read: Callable[[], LiveStatus | None]
) -> None:
    """Show what `read` gives, if anything, until `wait(seconds)` is true."""
    console = Console(stderr=True)
    if not sys.stderr.isatty() or console.is_dumb_terminal:
        while not wait(_LINE_S):
            if status := read():
                print(_plain_line(status), file=sys.stderr, flush=True)
        return
    # Plain text, drawn from this thread: layout would take the GIL from the callback.
    with Live(console=console, auto_refresh=False, transient=True) as live:
        cells = "#." if console.options.ascii_only else "█·"
        shown = ""
        while not wait(_REDRAW_S):
            if (panel := _panel(status, cells) if (status := read()) else "") != shown:
                live.update(Text(shown := panel, no_wrap=True), refresh=True)


def _plain_line(status: LiveStatus) -> str:
    levels = "  ".join(f"{name} {level:4.0f}" for name, level in _levels(status))
    line = f"{status.seconds:6.1f} s  {levels} dBFS  {_figures(status)}"
    return "  ".join([line, *_hints(status)])


def _panel(status: LiveStatus, cells: str) -> str:
    lines = []
    for name, level in _levels(status):
        lit = round(_BAR_CELLS * min(max(1 - level / _FLOOR_DBFS, 0), 1))
        lines.append(
            f"{name} {(cells[0] * lit).ljust(_BAR_CELLS, cells[1])} {level:4.0f} dBFS"
        )
    lines.append(f"{status.seconds:.0f} s  {_figures(status)}")
    return "\n".join(lines + _hints(status))


def _hints(status: LiveStatus) -> list[str]:
    hints = ["ERLE counts removed noise too"] if status.erle_counts_noise else []
    if status.warnings:
        hints.append("the talker is lost: see the warning")
    if status.stats.long_echo:
        remedy = "try --mode room" if status.mode == "line" else "raise --tail-ms"
        hints.append(f"the echo is too long: {remedy}")
    return hints


def _levels(status: LiveStatus) -> list[tuple[str, float]]:
    return [
        ("far", status.far_dbfs),
        ("mic", status.mic_dbfs),
        ("out", status.out_dbfs),
    ]


def _figures(status: LiveStatus) -> str:
    stats = status.stats
    delay = "-" if stats.delay_ms is None else f"{stats.delay_ms:.0f} ms"
    return (
        f"speech {stats.speech_probability:4.0%}  "
        f"ERLE {stats.erle_db:3.0f} dB  delay {delay}  "
        f"CPU {status.cpu_load:3.0%}  xruns {status.xruns}"
    )
