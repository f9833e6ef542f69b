"""Examples on disk, a few calls a file, so that an interrupted run can go on."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from rich.progress import track

from training import examples
from training.corpus import Corpus
from training.examples import Example

_CALLS_A_SHARD = 50  # each shard holds a file open
_corpus: Corpus


def gather(
    corpus: Corpus, seed: tuple[int, ...], calls: int, folder: Path, workers: int
) -> list[Example]:
    """Read from disk as they are used; those that `folder` lacks are made."""
    folder.mkdir(parents=True, exist_ok=True)
    spans = [
        range(calls)[at : at + _CALLS_A_SHARD] for at in range(0, calls, _CALLS_A_SHARD)
    ]
    paths = {span: folder / f"{span.start}-{span.stop}.npy" for span in spans}
    jobs = [(seed, span, path) for span, path in paths.items() if not path.exists()]
    if workers > 1 and len(jobs) > 1:
        with ProcessPoolExecutor(
            workers, get_context("spawn"), _adopt, (corpus,)
        ) as pool:
            list(track(pool.map(_write, jobs), f"{folder.name} calls", len(jobs)))
    else:
        _adopt(corpus)
        for job in track(jobs, f"{folder.name} calls", disable=not jobs):
            _write(job)

    return [
        Example(*(call[name] for name in Example._fields))
        for path in paths.values()
        for call in np.load(path, mmap_mode="r").view(np.ndarray)
    ]


def _adopt(corpus: Corpus) -> None:
    global _corpus
    _corpus = corpus


def _write(job: tuple[tuple[int, ...], range, Path]) -> None:
    seed, span, path = job
    made = [examples.make(_corpus, (*seed, index)) for index in span]
    fields = [(name, x.dtype, x.shape) for name, x in made[0]._asdict().items()]
    np.save(partial := path.with_suffix(".partial.npy"), np.array(made, fields))
    partial.replace(path)
