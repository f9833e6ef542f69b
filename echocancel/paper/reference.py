"""The paper's equations in plain NumPy: the oracle that tests hold family.py to.

It is slow, and shares no arithmetic with the jitted code.
"""

from collections.abc import Callable

import numpy as np

from echocancel.numerics.arrays import Floats
from echocancel.paper.settings import Criterion, Penalty, Settings

_GRADIENTS: dict[Penalty, Callable[[Floats, float], Floats]] = {
    Penalty.NONE: lambda w, mu: 0 * w,
    Penalty.LOG: lambda w, mu: np.sign(w) / (mu + abs(w)),
    Penalty.L1: lambda w, mu: np.sign(w),
    Penalty.L0: lambda w, mu: np.sign(w) * np.exp(-abs(w) / mu) / mu,
}


def adapt(s: Settings, x: Floats, d: Floats) -> tuple[Floats, Floats]:
    """Return the weights after each sample, as rows, and the a priori errors."""
    weights, errors = np.zeros((len(d), s.taps)), np.zeros(len(d))
    w, x_k = np.zeros(s.taps), np.zeros(s.taps)
    P = P_0 = np.eye(s.taps) / s.delta
    gradient = _GRADIENTS[s.penalty]
    scale, powers, e2_average = 0.0, np.zeros(4), 0.0

    for k in range(len(d)):
        x_k = np.append(x[k], x_k[:-1])
        y = x_k @ w
        e = errors[k] = d[k] - y
        q, trust, scale = _weight(s, errors[: k + 1], scale)  # eq. 9
        theta = q * x_k @ P @ x_k

        squares = np.array([trust * e, theta, trust * d[k], y]) ** 2
        powers = s.chi * powers + (1 - s.chi) * squares  # eq. 19, 21
        lam = _forgetting(s, *powers) if s.variable_forgetting else s.forgetting

        K = q * P @ x_k / (lam + theta)  # eq. 6
        P = (P - np.outer(K, x_k @ P)) / lam  # eq. 5
        P = (P + P.T) / 2
        e2 = (trust * e) ** 2
        if s.reset and e2 > 10**s.reset_threshold * e2_average > 0:
            P = P_0
        e2_average = s.reset_smoothing * e2_average + (1 - s.reset_smoothing) * e2

        psi = w + K * e  # eq. 10a
        if s.optimal_rho:
            pull = P @ gradient(psi, s.shrinkage)
            active = k >= s.warmup and pull.any()
            rho = max((psi - w) @ pull / (pull @ pull), 0) if active else 0  # eq. 14
            w = psi - rho * pull  # eq. 10b
        else:
            w = psi - s.rho * P @ gradient(w, s.shrinkage)  # eq. 8
        weights[k] = w
    return weights, errors


def _weight(s: Settings, errors: Floats, scale: float) -> tuple[float, float, float]:
    """Return q, the same on a scale of 0 to 1, and the next error power."""
    e, first = errors[-1], len(errors) == 1
    if s.criterion == Criterion.M_ESTIMATE:
        zeta, c = 0 if first else s.zeta, 1.483 * (1 + 5 / (s.window - 1))
        scale = zeta * scale + c * (1 - zeta) * np.median(errors[-s.window :] ** 2)
        q = float(abs(e) <= s.threshold * np.sqrt(scale))
    elif s.criterion == Criterion.CORRENTROPY:
        q = np.exp(-(e**2) / (2 * s.kernel_width**2))
    elif s.criterion == Criterion.POWER:
        v = max(e**2 if first else scale, 1e-12)
        q = 1 / e**2 if e**2 > 25 * v else 1 / (v + e**2 / 4)
        return q, q * v, 0.9 * v + 0.1 * min(e**2, 25 * v)
    else:
        q = 1.0
    return q, q, scale


def _forgetting(s: Settings, e2: float, theta2: float, d2: float, y2: float) -> float:
    if e2 == 0 or theta2 == 0:
        return s.forgetting
    v2 = d2 * e2 / (e2 + y2)  # eq. 20
    if e2 < s.tau * v2:  # eq. 22
        return s.forgetting
    sigma_e, sigma_theta, sigma_v = np.sqrt([e2, theta2, v2])
    return min(sigma_theta * sigma_v / (abs(sigma_e - sigma_v) + s.kappa), s.forgetting)
