"""Train the room suppressor's network, from Debian's packages to its weights file.

Run it again with the same arguments to go on after an interruption.
docs/suppressor.md lists the packages.
"""

import argparse
import os
import sys
from pathlib import Path

from training import corpus, recipe, shards

from echocancel import EchoCancelError
from echocancel.errors import check_integer
from echocancel.room.suppressor.weights import WEIGHTS_FILE, read_weights

_VALIDATION_SHARE, _HEARING_SHARE = 0.03, 0.0075


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=WEIGHTS_FILE, help="the package's own by default")
    add("--work", type=Path, default=Path("build/training"), help="for what is resumed")
    folders = {"type": Path, "nargs": "+", "action": "extend", "default": []}
    add("--speech", **folders, help="folders of speech: a voice a file or a subfolder")
    add("--noise", **folders, help="folders of recorded noises, in the same way")
    add("--calls", type=int, default=6800, help="to simulate, 12 s and 2.3 MB each")
    add("--updates", type=int, default=30000)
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
    sources = [] if args.samples_only else list(corpus.packaged())
    for kind, folders in (("voices", args.speech), ("noises", args.noise)):
        for folder in folders:
            sources += corpus.in_folder(folder.resolve(), kind)
    plan, (known, held_out) = recipe.of_run(args, sources), corpus.load(sources)
    work = args.work / plan.calls_name
    checks = max(round(args.calls * _VALIDATION_SHARE), 1)
    validation = shards.gather(
        held_out, (args.seed, 1), checks, work / "validation", args.workers
    )
    training = shards.gather(
        known, (args.seed, 0), args.calls, work / "training", args.workers
    )
    del known  # the calls need its memory
    checkpoint = work / f"{plan.fit_name}.npz"
    plan.write(fit(training, validation, args.updates, args.seed, checkpoint), args.out)
    print(f"wrote {args.out}", flush=True)
    trials = max(round(args.calls * _HEARING_SHARE), 1)
    print(report(read_weights.__wrapped__(args.out), held_out, args.seed, trials))


if __name__ == "__main__":
    main()
