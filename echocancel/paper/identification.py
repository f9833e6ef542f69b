"""`identify`: the algorithms of Yu et al., arXiv 2204.08990, as printed."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocancel.errors import EchoCancelError, check_choice, check_integer, check_number
from echocancel.limits import MAX_TAPS
from echocancel.numerics.decibels import ratio_db
from echocancel.numerics.sequence_checks import as_vector
from echocancel.paper import family
from echocancel.paper.settings import Criterion, Penalty, Settings

_FIXED_FORGETTING, _FIXED_RHO = 0.995, 1e-4
# criterion, penalty, forgetting, rho
_ALGORITHMS: dict[str, tuple[str, str, float | str, float | str]] = {
    "rls": ("none", "none", _FIXED_FORGETTING, _FIXED_RHO),
    "s-rls": ("none", "log", _FIXED_FORGETTING, _FIXED_RHO),
    "rlm": ("m-estimate", "none", _FIXED_FORGETTING, _FIXED_RHO),
    "s-rrls": ("m-estimate", "log", _FIXED_FORGETTING, _FIXED_RHO),
    "jo-s-rrls": ("m-estimate", "log", "variable", "optimal"),
}
_CRITERIA = {each.name.lower().replace("_", "-"): each for each in Criterion}
_PENALTIES = {each.name.lower(): each for each in Penalty}


@dataclass(frozen=True, eq=False)
class Fit:
    """What `identify` learned."""

    weights: NDArray[np.float64]
    """The impulse response after the last sample, from lag 0."""

    error: NDArray[np.float64]
    """For each sample, `d` less what the filter predicted before it saw that sample."""

    nmsd_db: NDArray[np.float64] | None
    """The deviation from `true_path` after each sample; None without `true_path`."""


def identify(
    x: ArrayLike,
    d: ArrayLike,
    taps: int = 64,
    algorithm: str = "jo-s-rrls",
    *,
    true_path: ArrayLike | Mapping[int, ArrayLike] | None = None,
    criterion: str | None = None,
    penalty: str | None = None,
    forgetting: float | Literal["variable"] | None = None,
    rho: float | Literal["optimal"] | None = None,
    reset: bool = False,
    delta: float = 0.5,
    window: int = 9,
    zeta: float = 0.99,
    threshold: float = 2.576,
    kernel_width: float = 2.0,
    shrinkage: float = 0.01,
    warmup: int | None = None,
    max_forgetting: float = 0.99999,
    chi: float = 0.96,
    tau: float = 1.5,
    kappa: float = 1e-8,
    reset_threshold: float = 1.5,
    reset_smoothing: float = 0.98,
) -> Fit:
    """Learn the impulse response that turns `x` into `d`, despite impulsive noise.

    `algorithm` is "rls", "s-rls", "rlm", "s-rrls" or "jo-s-rrls". It picks four parts,
    and a keyword replaces each: `criterion` ("none", "m-estimate", "correntropy",
    "power"), `penalty` ("none", "log", "l1", "l0"), `forgetting` and `rho`. The other
    defaults are those of the paper's Case 1, for signals of about unit power;
    docs/paper.md lists them. To remove echo from speech, use `cancel`.

    `true_path` is an impulse response or, for one that changes, a mapping from the
    sample at which each starts. Raises EchoCancelError if the filter diverges.
    """
    x, d = as_vector("x", x), as_vector("d", d)
    if len(x) != len(d):
        raise EchoCancelError(
            f"x and d must be equally long, not {len(x)} and {len(d)}"
        )
    taps = check_integer("taps", taps, 1, MAX_TAPS)
    usual = _ALGORITHMS[check_choice("algorithm", algorithm, _ALGORITHMS)]
    criterion = usual[0] if criterion is None else criterion
    penalty = usual[1] if penalty is None else penalty
    fixed_forgetting = _number_or(
        "variable", "forgetting", usual[2] if forgetting is None else forgetting, 0.1, 1
    )
    fixed_rho = _number_or("optimal", "rho", usual[3] if rho is None else rho, 0, 1e12)
    max_forgetting = check_number("max_forgetting", max_forgetting, 0.1, 1)
    if not isinstance(reset, bool | np.bool_):
        raise EchoCancelError(f"reset must be True or False, not {reset!r}")
    settings = Settings(
        taps=taps,
        delta=check_number("delta", delta, 1e-12, 1e12),
        criterion=_CRITERIA[check_choice("criterion", criterion, _CRITERIA)],
        window=check_integer("window", window, 2, 4096),
        zeta=check_number("zeta", zeta, 0, 1),
        threshold=check_number("threshold", threshold, 0.1, 1e12),
        kernel_width=check_number("kernel_width", kernel_width, 1e-12, 1e12),
        penalty=_PENALTIES[check_choice("penalty", penalty, _PENALTIES)],
        shrinkage=check_number("shrinkage", shrinkage, 1e-12, 1e12),
        optimal_rho=fixed_rho is None,
        rho=fixed_rho or 0.0,
        warmup=check_integer(
            "warmup", taps // 2 if warmup is None else warmup, 0, 2**62
        ),
        variable_forgetting=fixed_forgetting is None,
        forgetting=fixed_forgetting or max_forgetting,
        chi=check_number("chi", chi, 0, 1),
        tau=check_number("tau", tau, 1, 1e12),
        kappa=check_number("kappa", kappa, 0, 1e12),
        reset=bool(reset),
        reset_threshold=check_number("reset_threshold", reset_threshold, 0, 30),
        reset_smoothing=check_number("reset_smoothing", reset_smoothing, 0, 1),
    )
    return _fit(settings, x, d, _true_paths(true_path, len(d)))


def _fit(
    settings: Settings,
    x: NDArray[np.float64],
    d: NDArray[np.float64],
    paths: dict[int, NDArray[np.float64]],
) -> Fit:
    taps = settings.taps
    heads = {start: np.pad(path, (0, taps))[:taps] for start, path in paths.items()}
    weights, error, deviation = family.adapt(settings, x, d, heads)
    if len(error) < len(d):
        raise EchoCancelError(
            f"the filter diverged at sample {len(error)}: it forgets faster than x "
            "excites its taps, as with speech, tones or silence. Set forgetting "
            "nearer to 1, or use cancel() for audio"
        )
    if not paths:
        return Fit(weights, error, None)
    for start, stop in pairwise([*sorted(paths), len(d)]):
        squares = paths[start] ** 2
        missed = deviation[start:stop] + squares[taps:].sum()
        deviation[start:stop] = ratio_db(missed, squares.sum())
    return Fit(weights, error, deviation)


def _number_or(
    word: str, name: str, value: object, low: float, high: float
) -> float | None:
    """Return a number in range as it is, and `word` as None."""
    if isinstance(value, str) and value == word:
        return None
    try:
        return check_number(name, value, low, high)
    except EchoCancelError:
        raise EchoCancelError(
            f"{name} must be {word!r} or a number from {low:g} to {high:g}, "
            f"not {value!r}"
        ) from None


def _true_paths(
    true_path: ArrayLike | Mapping[int, ArrayLike] | None, length: int
) -> dict[int, NDArray[np.float64]]:
    if true_path is None:
        return {}
    given = true_path if isinstance(true_path, Mapping) else {0: true_path}
    paths = {
        check_integer("a start in true_path", start, 0, length): as_vector(
            "true_path", path
        )
        for start, path in given.items()
    }
    if 0 not in paths:
        raise EchoCancelError("true_path must have a path that starts at sample 0")
    if not all(path.any() for path in paths.values()):
        raise EchoCancelError("true_path must have a tap that is not zero")
    return paths
