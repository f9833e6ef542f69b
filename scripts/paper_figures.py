"""Redraw the two figures of Yu et al., arXiv 2204.08990, with echocancel.identify.

Prints a table for each. With no option, it also rewrites the plots and the tables of
docs/paper.md.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from doc_tables import DOCS, fill_page, table
from matplotlib.figure import Figure
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import track

from echocancel import identify
from echocancel.evaluation.noise import alpha_stable, contaminated_gaussian
from echocancel.evaluation.paths import g168_path

Floats = NDArray[np.float64]
Trial = tuple[Floats, Floats, dict[int, Floats]]  # x, d, true paths

PAPER_RUNS = 100
SETTLED_SAMPLES = 300
ALGORITHMS: dict[str, dict[str, Any]] = {
    "RLS": {"algorithm": "rls"},
    "S-RLS": {"algorithm": "s-rls"},
    "RLM": {"algorithm": "rlm"},
    "S-RRLS, ρ = 1e-4": {"algorithm": "s-rrls"},
    "S-RRLS, optimal ρ": {"algorithm": "s-rrls", "rho": "optimal"},
    "S-RRLS, optimal ρ, reset": {
        "algorithm": "s-rrls",
        "rho": "optimal",
        "reset": True,
    },
    "JO-S-RRLS": {"algorithm": "jo-s-rrls"},
    "JO-S-RRLS, reset": {"algorithm": "jo-s-rrls", "reset": True},
}


class Case(NamedTuple):
    title: str
    trial: Callable[[np.random.Generator], Trial]
    forgetting: float  # where it is fixed
    parameters: dict[str, Any]
    algorithms: dict[str, dict[str, Any]]


def coloured_input(length: int, rng: np.random.Generator) -> Floats:
    x = rng.standard_normal(length + 2)
    for k in range(2, len(x)):
        x[k] += 0.4 * x[k - 1] - 0.4 * x[k - 2]
    return x[2:]


def sparse_system(rng: np.random.Generator) -> Trial:
    x, halves, paths = coloured_input(3000, rng), [], {}
    for start, active in ((0, 4), (1500, 8)):
        path = paths[start] = np.zeros(64)
        path[rng.choice(64, active, replace=False)] = rng.normal(
            0, active**-0.25, active
        )
        echo = np.convolve(x, path)[start : start + 1500]
        power = echo.var()
        noise = contaminated_gaussian(
            1500,
            variance=power / 1000,
            impulse_variance=1000 * power,
            probability=0.001,
            seed=rng,
        )
        halves.append(echo + noise)
    return x, np.concatenate(halves), paths


def hybrid(rng: np.random.Generator) -> Trial:
    x = coloured_input(8000, rng)
    paths = {0: np.pad(g168_path(2), (50, 0)), 4000: np.pad(g168_path(2), (62, 0))}
    echo = np.concatenate([np.convolve(x, p)[k : k + 4000] for k, p in paths.items()])
    return x, echo + alpha_stable(8000, alpha=1.65, dispersion=0.02, seed=rng), paths


CASES = {
    "case-1": Case(
        "Case 1: 64 taps, contaminated Gaussian noise",
        sparse_system,
        0.995,
        {"taps": 64},
        ALGORITHMS,
    ),
    "case-2": Case(
        "Case 2: G.168 path in 256 taps, α-stable noise",
        hybrid,
        0.977,
        {"taps": 256, "window": 16, "shrinkage": 0.001},
        # Two fairer rivals, since this case's λ suits none of the others.
        ALGORITHMS
        | {
            "S-RRLS, ρ = 3e-6": {"algorithm": "s-rrls", "rho": 3e-6},
            "RLM, λ = 0.999": {"algorithm": "rlm", "forgetting": 0.999},
        },
    ),
}


def learning_curves(case: Case, seed: int) -> Floats:
    """One run's NMSD as a power ratio, with a row for each algorithm."""
    x, d, paths = case.trial(np.random.default_rng(seed))
    curves = []
    for options in case.algorithms.values():
        forgetting = None if options["algorithm"] == "jo-s-rrls" else case.forgetting
        options = {"forgetting": forgetting} | case.parameters | options
        curves.append(identify(x, d, true_path=paths, **options).nmsd_db)
    return 10 ** (np.array(curves) / 10)


def summary(case: Case, runs: Floats) -> str:
    """`runs` is indexed by run, algorithm and sample."""
    settled = [half[..., -SETTLED_SAMPLES:].mean(2) for half in np.split(runs, 2, 2)]
    columns = [
        average(each, axis=0) for average in (np.mean, np.median) for each in settled
    ]
    rows = zip(case.algorithms, 10 * np.log10(columns).T, strict=True)
    return table(
        ["NMSD, dB", "Mean before", "Mean after", "Median before", "Median after"],
        ([name, *(f"{value:.1f}" for value in row)] for name, row in rows),
    )


def plot(case: Case, runs: Floats, file: Path) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    figure.suptitle(case.title)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, average in zip(panels, (np.mean, np.median), strict=True):
        for name, curve in zip(case.algorithms, average(runs, axis=0), strict=True):
            # Dashes let the curve show through that this one often covers.
            dashes = (4, 4) if name == "S-RLS" or "reset" in name else ()
            axes.plot(10 * np.log10(curve), label=name, linewidth=1.2, dashes=dashes)
        axes.set(xlabel="Sample", xlim=(0, runs.shape[2]))
        axes.set_title(f"{average.__name__.title()} of {len(runs)} runs", size="medium")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("NMSD, dB")
    lines = panels[0].lines
    figure.legend(handles=lines, loc="outside lower center", ncols=len(lines) // 2)
    figure.savefig(file, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, help="put the plots here, and leave the docs"
    )
    parser.add_argument(
        "--runs", type=int, default=PAPER_RUNS, help="default: %(default)s"
    )
    args = parser.parse_args(argv)
    if args.runs < 1 or (args.runs != PAPER_RUNS and not args.out):
        parser.error("--runs must be 1 or more, and needs --out")
    folder = args.out or DOCS / "images"
    folder.mkdir(parents=True, exist_ok=True)

    for name, case in CASES.items():
        with ThreadPoolExecutor() as pool:
            curves = pool.map(partial(learning_curves, case), range(args.runs))
            shown = track(curves, name, args.runs, console=Console(stderr=True))
            runs = np.array(list(shown))
        plot(case, runs, folder / f"paper-{name}.png")
        figures = summary(case, runs)
        print(f"{case.title}\n\n{figures}\n")
        if not args.out:
            fill_page(DOCS / "paper.md", {name: figures})


if __name__ == "__main__":
    main()
