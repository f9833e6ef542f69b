"""Time `echocancel process` on a long telephone recording whose tracks slip. Unix only.

The far end is the bundled speech at ever new speeds, so that it never repeats. Flags
that are not listed here go to `process`.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import soxr

from echocancel.evaluation import samples
from echocancel.evaluation.paths import g168_path

RATE_HZ = 8000
SLIP_RANGE_S = (0.02, 20)
TOLERANCE_S = 0.001


def write_pair(folder: Path, minutes: float, slips: int) -> list[float]:
    """In turn the mic loses audio and the far track omits a pause, by these seconds."""
    rng = np.random.default_rng(0)
    speech, path = samples.far_speech(RATE_HZ), np.pad(0.3 * g168_path(2), (400, 0))
    frames = round(60 * minutes * RATE_HZ / (slips + 1))
    sizes = np.rint(rng.permutation(np.geomspace(*SLIP_RANGE_S, slips)) * RATE_HZ)
    sizes[::2] *= -1
    history = np.zeros(len(path) - 1)
    with (
        soundfile.SoundFile(folder / "far.wav", "w", RATE_HZ, 1) as far_file,
        soundfile.SoundFile(folder / "mic.wav", "w", RATE_HZ, 1) as mic_file,
    ):
        for size in [*sizes.astype(int), 0]:
            far = np.zeros(0)
            while len(far) < frames - size:
                far = np.append(far, soxr.resample(speech, 1, rng.uniform(0.8, 1.25)))
            far = far[: frames - size]
            played = np.concatenate([history, far, np.zeros(max(size, 0))])
            history = played[-len(history) :]
            echo = np.convolve(played, path, "valid")[:frames]
            far_file.write(far)
            mic_file.write(echo + rng.normal(0, 1e-4, frames))
    return list(sizes / RATE_HZ)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--slips", type=int, default=50)
    args, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name:
        sizes_s = write_pair(folder := Path(name), args.minutes, args.slips)
        command = [sys.executable, "-m", "echocancel", "process", "--json", *flags]
        for side in ("far", "mic", "out"):
            command += [f"--{side}", str(folder / f"{side}.wav")]
        output = subprocess.check_output(command)
    results, usage = json.loads(output), resource.getrusage(resource.RUSAGE_CHILDREN)
    found_s = np.array([slip["by_s"] for slip in results["slips"]])
    right = sum(any(abs(found_s - size_s) <= TOLERANCE_S) for size_s in sizes_s)
    peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(
        f"{right} of {len(sizes_s)} slips found, and {len(found_s) - right} others; "
        f"ERLE {results['erle_db']:.1f} dB; peak memory {peak_mb:.0f} MB; "
        f"CPU time {usage.ru_utime + usage.ru_stime:.1f} s"
    )
    return int(not right == len(sizes_s) == len(found_s))


if __name__ == "__main__":
    raise SystemExit(main())
