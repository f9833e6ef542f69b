import numpy as np
import pytest

from echocancel import EchoCancelError, identify, nmsd_db
from echocancel.evaluation.noise import contaminated_gaussian
from echocancel.paper import family, reference
from echocancel.paper.settings import Criterion, Penalty, Settings

CASE_1 = Settings(
    taps=10,
    delta=0.5,
    criterion=Criterion.M_ESTIMATE,
    window=9,
    zeta=0.99,
    threshold=2.576,
    kernel_width=2.0,
    penalty=Penalty.LOG,
    shrinkage=0.01,
    optimal_rho=False,
    rho=1e-4,
    warmup=5,
    variable_forgetting=False,
    forgetting=0.995,
    chi=0.96,
    tau=1.5,
    kappa=1e-8,
    reset=False,
    reset_threshold=1.5,
    reset_smoothing=0.98,
)
JOINT = CASE_1._replace(optimal_rho=True, variable_forgetting=True, forgetting=0.99999)


def system(taps, length, change_at=None, probability=0.01, seed=0):
    """White input, a sparse path that may change sign, and impulsive noise."""
    rng = np.random.default_rng(seed)
    x, path = rng.standard_normal(length), np.zeros(taps)
    path[[taps // 3, -1]] = 0.8, -0.5
    d = np.convolve(x, path)[:length]
    d[change_at or length :] *= -1
    d += contaminated_gaussian(
        length, variance=1e-3, impulse_variance=1e3, probability=probability, seed=rng
    )
    return x, d, path


def assert_matches_oracle(settings, **arguments):
    """`identify` with `arguments`, or else the kernel, follows the oracle."""
    x, d, path = system(settings.taps, 300, change_at=150)
    weights, error = reference.adapt(settings, x, d)
    deviation = np.sum((weights - path) ** 2, axis=1)
    if arguments:
        fit = identify(x, d, settings.taps, true_path=path, **arguments)
        got = fit.weights, fit.error, 10 ** (fit.nmsd_db / 10) * (path @ path)
    else:
        got = family.adapt(settings, x, d, {0: path})
    for jitted, plain in zip(got, (weights[-1], error, deviation), strict=True):
        np.testing.assert_allclose(jitted, plain, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("penalty", Penalty, ids=lambda each: each.name)
@pytest.mark.parametrize("criterion", Criterion, ids=lambda each: each.name)
@pytest.mark.parametrize("reset", [False, True])
def test_every_combination_of_parts_matches_the_oracle(criterion, penalty, reset):
    for rules in (CASE_1, JOINT):
        assert_matches_oracle(
            rules._replace(criterion=criterion, penalty=penalty, reset=reset)
        )


@pytest.mark.parametrize("taps", [1, 3, 4, 5, 17, 64])
def test_any_length_matches_the_oracle(taps):
    # With a steep penalty and a large P, even the oracle amplifies its own rounding.
    settings = CASE_1._replace(taps=taps, reset=True, window=16, shrinkage=0.3)
    assert_matches_oracle(settings)


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        ("rls", CASE_1._replace(criterion=Criterion.NONE, penalty=Penalty.NONE)),
        ("s-rls", CASE_1._replace(criterion=Criterion.NONE)),
        ("rlm", CASE_1._replace(penalty=Penalty.NONE)),
        ("s-rrls", CASE_1),
        ("jo-s-rrls", JOINT),
    ],
)
def test_algorithms_default_to_case_1(algorithm, settings):
    assert_matches_oracle(settings, algorithm=algorithm)


def test_every_parameter_reaches_the_filter():
    plain = {"delta": 2.0, "window": 4, "zeta": 0.9, "threshold": 3.0, "warmup": 40}
    plain |= {"shrinkage": 0.1, "chi": 0.9, "tau": 1.2, "kappa": 0.01, "reset": True}
    plain |= {"reset_threshold": 1.0, "reset_smoothing": 0.9}
    assert_matches_oracle(
        JOINT._replace(forgetting=0.999, **plain), max_forgetting=0.999, **plain
    )
    plain = {"kernel_width": 0.7, "forgetting": 0.98, "rho": 0.01}
    assert_matches_oracle(
        CASE_1._replace(criterion=Criterion.CORRENTROPY, penalty=Penalty.L1, **plain),
        criterion="correntropy",
        penalty="l1",
        **plain,
    )


def test_rls_solves_the_weighted_least_squares_problem():
    x, d, _ = system(6, 200)
    rows = np.lib.stride_tricks.sliding_window_view(np.pad(x, (5, 0)), 6)[:, ::-1]
    weighted = rows.T * 0.995 ** np.arange(200)[::-1]
    exact = np.linalg.solve(
        weighted @ rows + 0.5 * 0.995**200 * np.eye(6), weighted @ d
    )
    np.testing.assert_allclose(identify(x, d, 6, "rls").weights, exact, atol=1e-9)


def test_each_part_earns_its_place_under_impulses():
    x, d, path = system(64, 3000)
    rls, rlm, sparse, joint = (
        identify(x, d, algorithm=name, true_path=path).nmsd_db[-300:].mean()
        for name in ("rls", "rlm", "s-rrls", "jo-s-rrls")
    )
    assert rls - 20 > rlm > sparse + 5 > joint + 8


def test_a_changing_true_path_is_followed_without_changing_the_fit():
    x, d, path = system(64, 3000, change_at=1500)
    fit = identify(x, d, reset=True, true_path={1500: -path, 0: path})
    assert fit.nmsd_db[1499] < -40 < 0 < fit.nmsd_db[1500]
    assert fit.nmsd_db[-1] < -40
    blind = identify(x, d, reset=True)
    assert blind.nmsd_db is None
    np.testing.assert_array_equal(blind.error, fit.error)


@pytest.mark.parametrize("taps", [12, 20])
def test_true_path_may_be_longer_or_shorter_than_the_filter(taps):
    x, d, path = system(16, 500)
    fit = identify(x, d, taps, true_path=path)
    assert fit.nmsd_db[-1] == pytest.approx(
        nmsd_db(estimate=fit.weights, true_path=path)
    )


def test_fast_forgetting_at_256_taps_stays_stable():
    x, d, path = system(256, 10_000, probability=0)
    fit = identify(x, d, 256, "rls", forgetting=0.977, true_path=path)
    assert fit.nmsd_db[2000:].max() < -10


@pytest.mark.parametrize("criterion", ["none", "m-estimate", "correntropy", "power"])
def test_leading_silence_and_no_noise_are_harmless(criterion):
    x, _, path = system(16, 3000)
    x[:100] = 0
    d = np.convolve(x, path)[: len(x)]
    assert identify(x, d, 16, criterion=criterion, true_path=path).nmsd_db[-1] < -40


def test_no_samples_give_an_empty_fit():
    fit = identify([], [], 4, true_path=[1])
    assert list(fit.weights) == [0] * 4
    assert len(fit.error) == len(fit.nmsd_db) == 0


def test_divergence_is_an_error_and_not_nan():
    with pytest.raises(EchoCancelError, match=r"diverged at sample 10\d\d"):
        identify(np.zeros(2000), np.ones(2000), 4, "rls", forgetting=0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [1, 2]}, "equally long, not 2 and 3"),
        ({"d": [0, np.nan, 0]}, r"d\[1\] is nan"),
        ({"x": [1j, 0, 0]}, "x must hold real numbers"),
        ({"taps": 5000}, "taps must be a whole number from 1 to 2048"),
        ({"algorithm": "lms"}, "algorithm must be one of 'rls'"),
        ({"criterion": "huber"}, "criterion must be one of 'none', 'm-estimate'"),
        ({"penalty": "l2"}, "penalty must be one of"),
        ({"forgetting": 1.5}, "forgetting must be 'variable' or a number"),
        ({"rho": "best"}, "rho must be 'optimal' or a number"),
        ({"reset": "no"}, "reset must be True or False"),
        ({"delta": 0}, "delta must be a number"),
        ({"window": 1}, "window must be a whole number"),
        ({"true_path": [0, 0]}, "not zero"),
        ({"true_path": {1: [1]}}, "starts at sample 0"),
        ({"true_path": {0: [1], 9: [1]}}, "a start in true_path"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(EchoCancelError, match=message):
        identify(**{"x": [1, 2, 3], "d": [1, 2, 3]} | arguments)
