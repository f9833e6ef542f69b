"""Train the room suppressor's network, from Debian's packages to its weights file.

Run it again with the same arguments to go on after an interruption.
docs/suppressor.md lists the packages.
"""

import argparse
import hashlib
import os
import sys
from pathlib import Path

import numpy as np
from training import corpus, shards

import echocancel
from echocancel import EchoCancelError
from echocancel.errors import check_integer
from echocancel.room.suppressor.network import WEIGHTS_FILE

_VALIDATION_SHARE, _HEARING_SHARE = 0.05, 0.0075


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=WEIGHTS_FILE, help="the package's own by default")
    add("--work", type=Path, default=Path("build/training"), help="for what is resumed")
    add("--speech", type=Path, help="a folder of speech: a voice a file or a folder")
    add("--noise", type=Path, help="a folder of recorded noises, in the same way")
    add("--calls", type=int, default=7000, help="to simulate, 12 s and 1.4 MB each")
    add("--updates", type=int, default=26000)
    add("--seed", type=int, default=0)
    add("--workers", type=int, default=os.cpu_count(), help="to simulate calls")
    add("--samples-only", action="store_true", help="a trial that needs no packages")
    args = parser.parse_args(argv)
    try:
        train(args)
    except (EchoCancelError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted: the same command goes on from here")


def train(args: argparse.Namespace) -> None:
    for name, least in (("calls", 1), ("updates", 2), ("seed", 0), ("workers", 1)):
        check_integer(f"--{name}", getattr(args, name), least, 10**7)
    if not args.out.parent.is_dir():
        raise EchoCancelError(f"--out: there is no folder {args.out.parent}")
    try:
        from training.fit import fit
        from training.hearing import report
    except ImportError as error:
        raise EchoCancelError(f'{error}: pip install ".[train]"') from None
    if args.samples_only:
        known = held_out = corpus.bundled()
    else:
        known, held_out = corpus.packaged(args.work / "voices")
    for kind, source in (("voices", args.speech), ("noises", args.noise)):
        if source:
            parts = corpus.split(corpus.own_sources(source))
            for each, clips in zip((known, held_out), parts, strict=True):
                getattr(each, kind).extend(clips)
    folder = args.work / _fingerprint(known, args.seed)
    checks = max(round(args.calls * _VALIDATION_SHARE), 1)
    validation = shards.gather(
        held_out, (args.seed, 1), checks, folder / "validation", args.workers
    )
    training = shards.gather(
        known, (args.seed, 0), args.calls, folder / "training", args.workers
    )
    checkpoint = folder / f"fit-{args.calls}-{args.updates}.npz"
    weights = fit(training, validation, args.updates, args.seed, checkpoint)
    with (partial := args.out.with_suffix(".partial")).open("wb") as file:
        np.savez(
            file, **{name: np.asarray(w, np.float16) for name, w in weights.items()}
        )
    partial.replace(args.out)
    print(f"wrote {args.out}", flush=True)
    trials = max(round(args.calls * _HEARING_SHARE), 1)
    print(report(weights, held_out, args.seed, trials))


def _fingerprint(known: corpus.Corpus, seed: int) -> str:
    """Work is only resumed if it came from the same audio, seed and code."""
    digest, package = (
        hashlib.sha256(str(seed).encode()),
        Path(echocancel.__file__).parent,
    )
    for folder in (package / "room", package / "stages", Path(corpus.__file__).parent):
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    for clip in known.voices + known.noises:
        digest.update(clip[::1000].tobytes())
    return digest.hexdigest()[:12]


if __name__ == "__main__":
    main()
