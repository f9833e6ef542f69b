"""The room filter's periodic steps: variable forgetting, and the sparsity step.

The filter forgets by adding to P's diagonal, in proportion to each tap's power. The
factor, its agility, tunes itself. The error of a well-tuned filter has nothing in
common with the filter's past moves: if it still points their way the filter lags, and
if it points back the filter has been chasing noise. Near-end talk does neither.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from echocancel.numerics.arrays import Floats, Singles
from echocancel.numerics.jit import helper, inlined, kernel, pinned
from echocancel.numerics.lanes import (
    aligned_zeros,
    load,
    root,
    smaller,
    splat,
    store,
    total,
)
from echocancel.room import subband_rls as rls
from echocancel.room.state import FIRST_TAP, REVIEW_FRAMES, RoomState
from echocancel.room.subband_rls import BANDS, get, put

USUAL_AGILITY = 3e-4
TREND_DECAY = 0.7
_MIN_AGILITY, _MAX_AGILITY = 1e-5, 0.3
_AGILITY_STEP = 2.0
_AGILITY_RETURN = 0.015
# A tap is also expected to change by this share of the band's gain, and of unit gain.
_SHARE_OF_BAND, _SHARE_OF_UNITY = 0.3, 1e-4
_ACTIVE_SHARE = 1e-3  # of the far end's peak power: under it, nothing is forgotten
_REVIEWS_PER_SPARSITY_STEP = 4
_SHRINKAGE = 3e-3  # μ, as a share of the norm of the band's weights

# A path change is agreement that lasts, while the error is about as loud as the echo.
_USUAL_AGREEMENT = 0.1
_ALARM_TO_REOPEN = 0.5
_LARGE_ERROR_SHARE = 0.3
SETTLED_REVIEWS = 20
HURRIED_REVIEWS = 40


class Review(NamedTuple):
    prior: Singles  # P₀'s diagonal, for an echo path of unit gain
    agility: Floats  # of each group
    evidence: Floats  # scratch
    reviewed: Singles  # w at the last review
    recent: Singles  # the move before that


def new_review(state: RoomState) -> Review:
    groups, size, _ = state.w.shape
    reviewed, recent = aligned_zeros((2, *state.w.shape), np.float32)
    prior = np.zeros(size, np.float32)
    return Review(prior, np.zeros(groups), np.zeros(groups), reviewed, recent)


@pinned
@kernel
def review_filter(state: RoomState, review: Review) -> None:
    _tune_agility(state, review)
    turn = state.scalars[0]["frames"] // REVIEW_FRAMES
    for group in range(len(state.sizes)):
        size, activity = state.sizes[group], state.scratch[0]
        for lane in range(BANDS):
            activity[0, lane] = _activity(state.bands[group * BANDS + lane])
        rate = load(activity, 0) * _lanes(review.agility[group])
        p, w = state.p[state.starts[group] :], state.w[group][:size]
        power = rls.inner(w[FIRST_TAP:], w[FIRST_TAP:])[0]
        _forget(p, w, review.prior, power, rate)

        trend, recent = state.trend[group], review.recent[group]
        reviewed, decay = review.reviewed[group], _lanes(TREND_DECAY)
        for i in range(size):
            old, move = get(trend, i), get(recent, i)
            put(trend, i, (decay * old[0] + move[0], decay * old[1] + move[1]))
            now, then = get(w, i), get(reviewed, i)
            put(recent, i, (now[0] - then[0], now[1] - then[1]))
        due = (turn + group) % _REVIEWS_PER_SPARSITY_STEP == 0
        if due and total(rls.inner(recent, recent)[0]) > 0:
            _sparsify(p, state.pending[group], w, recent, power, state.scratch)
        for i in range(size):
            put(reviewed, i, get(w, i))


@helper
def _lanes(value: float) -> Any:
    return splat(np.float32(value))


@helper
def _activity(band: np.void) -> float:
    floor = _ACTIVE_SHARE * band["far_peak"] + 1e-14
    return band["far_power"] / (band["far_power"] + floor)


@inlined
def _tune_agility(state: RoomState, review: Review) -> None:
    all_agreement = all_weight = all_error = 0.0
    for group in range(len(state.sizes)):
        agreement = weight = 0.0
        for band in state.bands[group * BANDS : (group + 1) * BANDS]:
            echo, error = band["echo_energy"], band["error_energy"] + 1e-9
            say = _activity(band) * (0.1 + echo / (echo + error))
            scale = math.sqrt(band["trend_energy"] * error + 1e-30)
            agreement += say * band["agreement"] / scale
            weight += say
            all_error += say * error / (echo + error)
            band["agreement"] = band["trend_energy"] = 0.0
            band["error_energy"] = band["echo_energy"] = 0.0
        # The added constants keep a few faint bands from deciding alone.
        review.evidence[group] = agreement / (weight + 1)
        all_agreement, all_weight = all_agreement + agreement, all_weight + weight
    shared = all_agreement / (all_weight + 4)

    now = state.scalars[0]
    failing = all_error > _LARGE_ERROR_SHARE * all_weight
    now["alarm"] = max(now["alarm"] + failing * shared - _USUAL_AGREEMENT, 0.0)
    changed = now["alarm"] > _ALARM_TO_REOPEN
    activity = all_weight / (all_weight + 4)
    now["calm_reviews"] += (not failing) * activity
    now["hurried_reviews"] -= activity
    if changed:
        now["path_changes"] += now["calm_reviews"] > SETTLED_REVIEWS
        now["alarm"] = now["calm_reviews"] = 0.0
        now["hurried_reviews"] = HURRIED_REVIEWS
    for group in range(len(state.sizes)):
        agility = review.agility[group]
        step = _AGILITY_STEP * (shared + review.evidence[group]) / 2
        agility *= math.exp(step - _AGILITY_RETURN * math.log(agility / USUAL_AGILITY))
        agility = min(max(agility, _MIN_AGILITY), _MAX_AGILITY)
        review.agility[group] = _MAX_AGILITY if changed else agility


@helper
def _forget(p: Singles, w: Singles, prior: Singles, power: Any, rate: Any) -> None:
    one = _lanes(1.0)
    expected = _lanes(_SHARE_OF_BAND) * power + _lanes(_SHARE_OF_UNITY)
    for i in range(len(w)):
        tap, share, diagonal = get(w, i), splat(prior[i]), i * (i + 3) // 2
        own, variance = tap[0] * tap[0] + tap[1] * tap[1], load(p, diagonal)
        # P stops at its prior, or it would wind up where the far end says nothing.
        room = one - smaller(variance / ((one + power) * share + own), one)
        store(p, diagonal, variance + room * rate * (own + expected * share))


@inlined
def _sparsify(
    p: Singles,
    pending: Singles,
    w: Singles,
    move: Singles,
    power: Any,
    scratch: Singles,
) -> None:
    """Eq. 10b and 14 with the log penalty, for the `move` since the last review."""
    gradient, pull = scratch[0][: len(w)], scratch[1][: len(w)]
    zero, tiny = _lanes(0.0), _lanes(1e-9)
    shrinkage = _lanes(_SHRINKAGE) * root(power) + tiny
    for i in range(len(w)):
        real, imag = get(w, i)
        size = root(real * real + imag * imag) + tiny
        divisor = size * (shrinkage + size)
        put(gradient, i, (real / divisor, imag / divisor))
    rls.sweep(p, pending, gradient, pull)
    for i in range(len(w)):
        put(pending, i, (zero, zero))
    rho = rls.inner(pull, move)[0] / (rls.inner(pull, pull)[0] + _lanes(1e-30))
    rls.add_scaled(w, (smaller(zero - rho, zero), zero), pull)
