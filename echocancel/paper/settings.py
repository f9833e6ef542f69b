"""What picks one member of the paper's family. docs/paper.md explains each field."""

from enum import IntEnum
from typing import NamedTuple


class Criterion(IntEnum):
    NONE = 0
    M_ESTIMATE = 1
    CORRENTROPY = 2
    POWER = 3


class Penalty(IntEnum):
    NONE = 0
    LOG = 1
    L1 = 2
    L0 = 3


class Settings(NamedTuple):
    taps: int
    delta: float

    criterion: Criterion
    window: int  # N_w
    zeta: float
    threshold: float  # ϑ
    kernel_width: float

    penalty: Penalty
    shrinkage: float  # μ
    optimal_rho: bool
    rho: float  # unless optimal
    warmup: int

    variable_forgetting: bool
    forgetting: float  # λ, or λ_max when it is variable
    chi: float
    tau: float
    kappa: float

    reset: bool
    reset_threshold: float
    reset_smoothing: float  # t
