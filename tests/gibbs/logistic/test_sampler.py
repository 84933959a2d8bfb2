import application_data
import applications_agree as agree
import numpy as np
import pytest
from known import z_limit
from scipy import sparse, special, stats

from stanbounce import DataError, OptionError
from stanbounce.gibbs import sparse_logistic
from stanbounce.gibbs.logistic import bridge, polya_gamma
from stanbounce.gibbs.logistic.design import read_design

X, y = application_data.simulate_logistic(60, 5, 0.5, seed=2)
SHORT = {"chains": 1, "draws": 5, "warmup": 4, "seed": 1}


def assert_centred(checks):
    z = checks.mean(axis=0) / stats.sem(checks, axis=0)
    assert np.abs(z).max() < z_limit(z.size), z


@pytest.fixture(scope="module")
def problem():
    return agree.logistic_problem(2000)


@pytest.mark.parametrize("variant", agree.LOGISTIC_VARIANTS, ids=str)
def test_agrees_with_stan(problem, variant):
    furthest, ess = agree.check(problem, 800, variant)
    assert furthest.agrees, furthest
    assert ess > 50


def test_agrees_with_stan_under_a_fixed_scale_and_no_intercept():
    problem = agree.logistic_problem(2000, exponent=1.0, global_scale=0.2, intercept=False)
    furthest, ess = agree.check(problem, 800, {})
    assert furthest.agrees, furthest
    assert ess > 50


@pytest.mark.parametrize("exponent", [1.0, 0.5, 0.05])
def test_scale_updates_leave_the_prior_exact(exponent):
    rng, count, log_scale = np.random.default_rng(1), 20_000, bridge.log_scale_for(0.3, exponent)
    beta = np.exp(log_scale + np.log(rng.standard_gamma(1 / exponent, count)) / exponent)
    beta = rng.normal(0, bridge.draw_prior_scales(beta, log_scale, exponent, rng))
    penalties = bridge.penalties(beta, log_scale, exponent)
    assert stats.kstest(penalties, stats.gamma(1 / exponent).cdf).pvalue > 1e-5


@pytest.mark.parametrize(("index", "penalty"), [(0.5, 0.0), (0.25, 0.7), (0.1, 12.5)])
def test_tilted_stable_has_its_laplace_transform(index, penalty):
    draws = np.exp(bridge.log_tilted_stable(index, np.full(10_000, penalty), np.random.default_rng(1)))
    tilt = penalty ** (1 / index)
    points = np.array([0.3, 1, 3]) * max(tilt, 1)
    assert_centred(np.exp(-np.outer(draws, points)) - np.exp(penalty - (tilt + points) ** index))


def test_polya_gamma_weights_are_right_far_from_zero():
    predictor = np.tile([0.1, -3, 250, 5000], (5000, 1))
    weights = polya_gamma.draw_weights(predictor, np.random.default_rng(1))
    assert_centred(weights - np.tanh(predictor / 2) / (2 * predictor))


@pytest.mark.parametrize("matrix", [X, X.toarray()], ids=["sparse", "dense"])
def test_conjugate_gradients_give_the_factored_draw(monkeypatch, matrix):
    arguments = (
        read_design(matrix, y, True),
        np.linspace(0.1, 0.3, len(y)),
        np.array([1e-6, 0.1, 1, 2, 30, np.inf]),
    )
    factored, _ = polya_gamma.draw_coefficients(*arguments, np.random.default_rng(1))
    monkeypatch.setattr(polya_gamma, "MOST_FACTORED", 0)
    solved, _ = polya_gamma.draw_coefficients(*arguments, np.random.default_rng(1))
    np.testing.assert_allclose(solved, factored, rtol=1e-3)


@pytest.mark.parametrize("kind", [np.array, sparse.csc_matrix, sparse.coo_array])
def test_centring_keeps_the_predictor_and_the_sparsity(kind):
    dense = np.column_stack([np.arange(60) + 100, np.arange(60) % 7 == 0, np.zeros(60)])
    design, coefficients = read_design(kind(dense), y, True), np.array([0.1, -2, 3, 0.5])
    expected = design.true_intercept(coefficients) + dense @ coefficients[:3]
    np.testing.assert_allclose(design.matrix @ coefficients, expected)
    assert design.offsets == pytest.approx([129.5, 0, 0])
    assert sparse.issparse(design.matrix) == (kind is not np.array)


@pytest.mark.parametrize("prior", [{"exponent": 0.02}, {"global_scale": 1e-12}, {"global_scale": 1e6}])
@pytest.mark.parametrize("method", ["sweep", "hmc", "hbps-gaussian"])
def test_extreme_priors_still_move(prior, method):
    beta = sparse_logistic(X, y, method=method, **prior, **SHORT | {"warmup": 50})["beta"]
    assert np.isfinite(beta).all()
    assert np.ptp(beta, axis=1).all()


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "sweep"),
        ({"travel_time": 1}, "hmc"),
        ({"step_size": 0.1}, "hmc"),
        ({"preconditioner": "prior"}, "hmc"),
    ],
)
def test_the_default_method_suits_the_options(options, method):
    assert sparse_logistic(X, y, **options, **SHORT).dynamics["method"] == method


def test_lp_is_the_log_density_of_the_draw():
    fit = sparse_logistic(X, y, **SHORT | {"draws": 150})
    beta, scale = fit["beta"][0], fit["global_scale"][0]
    predictor = fit["intercept"][0, :, None] + beta @ X.T
    expected = stats.bernoulli(special.expit(predictor)).logpmf(y).sum(axis=1)
    expected += stats.gennorm(0.5, scale=scale[:, None]).logpdf(beta).sum(axis=1)
    expected += stats.norm(np.log(0.1), 2).logpdf(np.log(4 * scale))
    assert np.ptp(fit.stats["lp"][0] - expected) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exponent": 0}, "exponent must be a positive"),
        ({"exponent": 1.5}, "at most 1"),
        ({"global_scale": -1}, "global_scale"),
        ({"intercept": "no"}, "True or False"),
        ({"method": "nuts"}, "method must be"),
        ({"travel_time": "no-u-turn"}, "method='hmc'"),
        ({"refresh_rate": 1}, "no meaning"),
        ({"method": "polya-gamma", "travel_time": 1}, "no meaning"),
        ({"method": "sweep", "step_size": 0.1}, "no meaning"),
        ({"method": "hbps", "step_size": 0.1}, "no-u-turn"),
        ({"method": "hbps-gaussian", "preconditioner": "prior"}, "no meaning"),
        ({"step_size": 2.0}, "longer than travel_time"),
        ({"draw": 3}, "Did you mean 'draws'"),
        ({"warmup": -1}, "warmup"),
        ({"draws": 10**12}, "Use keep"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        sparse_logistic(X, y, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X, y[1:]), "60 rows"),
        ((X, 2 * y - 1), "0s and 1s"),
        ((X, 0 * y), "both 0s and 1s"),
        ((X * np.nan, y), "X must be finite"),
        ((X[:0], y[:0]), "at least one row"),
        ((y, y), "X must be a matrix"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(DataError, match=message):
        sparse_logistic(*data)
