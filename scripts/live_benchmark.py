"""Run a live session for ten minutes, and check its memory and its callback time.

    scripts/virtual-card python scripts/live_benchmark.py --mode line

It loops the bundled speech through the virtual card, sends the cleaned mic to a second
stream, records to a temporary folder (35 MB a minute), and polls as the meter does.
"""

import argparse
import gc
import os
import sys
import tempfile
from pathlib import Path

from echocancel import EchoCancelError, LiveSession
from echocancel.cli.options import add_canceller_options, canceller_options, ranged
from echocancel.live.limits import DEFAULT_BLOCK_MS

ROWS = 10
MAX_GROWTH_MB = 2.0
MIN_ERLE_DB = 30.0


def resident_mb() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def watch(session: LiveSession, seconds: float) -> list[float]:
    """Print a row after each tenth of the run, and return the memory at each."""
    memory_mb: list[float] = []
    print("seconds  memory MB  ERLE dB  CPU  p99 ms  xruns  load average")
    while len(memory_mb) < ROWS:
        ended, now = session.wait(0.1), session.status
        if ended or now.seconds >= seconds * (len(memory_mb) + 1) / ROWS:
            memory_mb.append(resident_mb())
            print(
                f"{now.seconds:7.0f} {memory_mb[-1]:10.1f} {now.stats.erle_db:8.1f} "
                f"{now.cpu_load:4.0%} {now.callback_p99_ms:7.2f} {now.xruns:6} "
                f"{os.getloadavg()[0]:13.1f}",
                flush=True,
            )
    return memory_mb


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minutes", type=ranged(float, 0.01, 1440), default=10)
    add_canceller_options(parser)
    args = parser.parse_args()
    if "VIRTUAL_CARD_PID" not in os.environ:
        parser.error("run it under scripts/virtual-card")
    seconds = 60 * args.minutes
    with tempfile.TemporaryDirectory() as folder:
        session = LiveSession(
            mic="microphone",
            speaker="speaker",
            clean_out="clean_play",
            record=folder,
            seconds=seconds,
            **canceller_options(args),
        )
        gc.freeze()  # as `echocancel live` does
        with session:
            memory_mb = watch(session, seconds)
            session.wait()
    end = session.status
    checks = [
        ("memory growth, MB", max(memory_mb) - memory_mb[0], "<", MAX_GROWTH_MB),
        ("callback p99, ms", end.callback_p99_ms, "<", DEFAULT_BLOCK_MS / 2),
        ("overall ERLE, dB", end.erle_db, ">", MIN_ERLE_DB),
    ]
    print(f"\n{end.mode} mode at {end.rate} Hz")
    failures = 0
    for name, value, side, limit in checks:
        holds = value < limit if side == "<" else value > limit
        failures += not holds
        print(f"{name:18}{value:7.2f} {side} {limit:<3g}", "pass" if holds else "FAIL")
    return int(failures > 0)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except EchoCancelError as error:
        sys.exit(f"error: {error}")
