"""The benchmark on a folder of recorded pairs, whose true echo is unknown."""

import os
import sys
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.cost import cpu_beside_peers, stream
from benchmarks.peers import Floats, Job
from benchmarks.quality import contenders, job, ranked
from echocancel import EchoCancelError
from echocancel.files.batch.discovery import find_pairs
from echocancel.files.formats.reader import AudioReader, Track
from echocancel.files.pair import Pair, line_up
from echocancel.measures import erle_curve_db

_MAX_SECONDS = 60
_WINDOW_MS = 250
_PLAYING_SHARE = 0.1  # of the far end's mean power


def report(folder: Path) -> str:
    if not folder.is_dir():
        raise EchoCancelError(f"{folder} is not a folder")
    jobs = {}
    for found in find_pairs(folder, skip=Path(os.devnull))[0]:
        try:
            if found.error:
                raise EchoCancelError(found.error)
            jobs[found.name] = load(Pair(folder / found.far[0], folder / found.mic[0]))
        except EchoCancelError as error:
            print(f"skipped {found.name}: {error}", file=sys.stderr)
    if not jobs:
        raise EchoCancelError(
            f"found no usable pairs in {folder}; name them as for `echocancel batch`"
        )
    tables = []
    for title, suppress in (
        ("Linear ERLE, dB", False),
        ("ERLE, suppressor on, dB", True),
    ):
        field = contenders(suppress)
        scores = {
            name: {who: median_erle_db(each, run(each)) for who, run in field.items()}
            for name, each in jobs.items()
        }
        tables.append(ranked(title, scores))
    return "\n\n".join([*tables, cpu_beside_peers(jobs)])


def load(pair: Pair) -> Job:
    """The start of a pair: mono, lined up, and at a rate that every peer accepts."""
    with AudioReader(pair.far) as far_file, AudioReader(pair.mic) as mic_file:
        rate = next(
            (r for r in peers.RATES_HZ if r >= mic_file.rate), peers.RATES_HZ[-1]
        )
        mic = Track(mic_file, rate).read_some(_MAX_SECONDS * rate)
        far = Track(far_file, rate, round(line_up(pair)[0] * rate)).read(len(mic))
    far, mic = (np.nan_to_num(x, posinf=0, neginf=0) for x in (far, mic))
    # SpeexDSP is told the delay that echocancel finds.
    delay_ms = stream(job(far, mic, rate, 0)).stats.delay_ms
    return job(far, mic, rate, delay_ms or 0)


def median_erle_db(job: Job, out: Floats) -> float:
    """Over the windows in which the far end's echo is due."""
    due = np.pad(job.far, (round(job.delay_ms * job.rate / 1000), 0))[: len(out)]
    power = np.add.reduceat(due**2, range(0, len(due), job.rate * _WINDOW_MS // 1000))
    curve = erle_curve_db(mic=job.mic, out=out, rate=job.rate, window_ms=_WINDOW_MS)
    return float(np.median(curve[power >= _PLAYING_SHARE * power.mean()]))
