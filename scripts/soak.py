"""Run hours of simulated call through each mode; exit 1 if the canceller fails.

The call is made of episodes: an ordeal, then far-end speech alone. The output must stay
finite and no louder than the mic throughout, the linear filter must have converged
again by the end of each episode, and memory must not grow.
"""

import argparse
import ctypes
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from endurance.call import ORDEALS, Audio, Call

from echocancel import EchoCanceller

RATES_HZ = {"line": 8000, "room": 16000}
MIN_ATTENUATION_DB = {"line": 40, "room": 20}
MAX_GAIN_DB = 3
MAX_GROWTH_MB = 10
RECOVERY_S, JUDGED_S = 5, 4
_INAUDIBLE_POWER = 1e-9


@dataclass(frozen=True)
class Episode:
    ordeal: str
    seconds: int
    finite: bool
    gain_db: float
    attenuation_db: float


def memory_mb() -> float:
    """Resident memory on Linux, and elsewhere on Unix its peak."""
    import resource

    if (statm := Path("/proc/self/statm")).exists():
        # glibc would hold on to a varying 80 MB of the episodes' freed audio.
        if hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
            libc.malloc_trim(0)
        return int(statm.read_text().split()[1]) * resource.getpagesize() / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def worst_gain_db(mic: Audio, out: Audio, rate: int) -> float:
    """The most that any second of output is louder than the mic."""
    mic_power, out_power = (np.mean(x.reshape(-1, rate) ** 2, 1) for x in (mic, out))
    gains = (out_power + _INAUDIBLE_POWER) / (mic_power + _INAUDIBLE_POWER)
    return float(10 * np.log10(gains.max()))


def feed(canceller: EchoCanceller, far: Audio, mic: Audio, block: int) -> Audio:
    starts = range(0, len(mic), block)
    return np.concatenate(
        [
            canceller.process(far=far[i : i + block], mic=mic[i : i + block])
            for i in starts
        ]
    )


def run_episode(call: Call, full: EchoCanceller, linear: EchoCanceller) -> Episode:
    rate = linear.rate
    ordeal, far, echo, mic = call.episode(RECOVERY_S + JUDGED_S)
    block = int(call.rng.integers(rate // 100, rate // 2))
    outs = [feed(canceller, far, mic, block) for canceller in (full, linear)]
    finite = all(np.isfinite(out).all() for out in outs)

    heard = np.pad(mic, (linear.latency_samples, 0))[: len(mic)]
    near = np.pad(mic - echo, (linear.latency_samples, 0))[: len(mic)]
    judged = slice(-JUDGED_S * rate, None)
    left = outs[1][judged] - near[judged]
    attenuation_db = 10 * np.log10(echo[judged].var() / left.var())
    # No canceller can foresee an ordeal, so its first 50 ms are not judged.
    for out in outs:
        out[: rate // 20] = 0
    gain_db = max(worst_gain_db(heard, out, rate) for out in outs)
    return Episode(ordeal, len(mic) // rate, finite, gain_db, attenuation_db)


def soak(mode: str, hours: float, seed: int) -> list[str]:
    """Run one mode, print its table, and return its failures."""
    rate = RATES_HZ[mode]
    call = Call(mode, rate, seed)
    # The suppressor would hide a filter that has diverged, so both are run.
    full, linear = (EchoCanceller(rate, mode, suppress) for suppress in (True, False))
    episodes, failures, memories_mb, elapsed_s = [], [], [], 0
    while elapsed_s < hours * 3600:
        episode = run_episode(call, full, linear)
        episodes.append(episode)
        where = f"{mode}, {episode.ordeal} at {elapsed_s} s"
        if not episode.finite:
            failures.append(f"{where}: the output is not finite")
        if (gain_db := episode.gain_db) > MAX_GAIN_DB:
            failures.append(f"{where}: the output is {gain_db:.1f} dB over the mic")
        if not (down_db := episode.attenuation_db) >= MIN_ATTENUATION_DB[mode]:
            failures.append(f"{where}: the echo is only {down_db:.1f} dB down")
        elapsed_s += episode.seconds
        memories_mb.append(memory_mb())
        if sys.stderr.isatty():
            print(f"{mode}: {elapsed_s / 3600:.2f} h", end="\r", file=sys.stderr)

    # The first round of ordeals is the warm-up.
    warm_mb = max(memories_mb[: len(ORDEALS)])
    if max(memories_mb) > warm_mb + MAX_GROWTH_MB:
        failures.append(f"{mode}: memory grew by {max(memories_mb) - warm_mb:.1f} MB")
    print(f"{mode}: {elapsed_s / 3600:.2f} h")
    print(f"  memory: {warm_mb:.1f} MB when warm, {max(memories_mb):.1f} MB at most")
    print_table(episodes)
    return failures


def print_table(episodes: list[Episode]) -> None:
    print(f"  {'ordeal':14}episodes  most gain (dB)  attenuation after: median  least")
    for ordeal in sorted({each.ordeal for each in episodes}):
        alike = [each for each in episodes if each.ordeal == ordeal]
        after_db = [each.attenuation_db for each in alike]
        print(
            f"  {ordeal:14}{len(alike):8}{max(each.gain_db for each in alike):16.1f}"
            f"{np.median(after_db):27.1f}{min(after_db):7.1f}"
        )


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=8, help="a mode (default: 8)")
    parser.add_argument("--mode", choices=RATES_HZ, help="default: both")
    parser.add_argument("--seed", type=int, default=0, help="picks the call")
    args = parser.parse_args(argv)
    if not args.hours > 0 or args.seed < 0:
        parser.error("--hours must be above 0, and --seed at least 0")
    modes = [args.mode] if args.mode else RATES_HZ
    failures = [line for mode in modes for line in soak(mode, args.hours, args.seed)]
    for failure in failures:
        print(f"FAILED {failure}")
    print(f"{len(failures)} failures")
    return int(bool(failures))


if __name__ == "__main__":
    raise SystemExit(main())
