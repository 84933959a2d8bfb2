import numba
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import expit

from stanbounce.gibbs.logistic import bridge, loss
from stanbounce.gibbs.logistic import slice_sweep as sweep
from stanbounce.gibbs.logistic.design import read_design

SMALLEST_P_VALUE = 1e-5


def true_rise(logits, values, outcomes, changes):
    moved = logits + np.multiply.outer(changes, values)
    return (np.logaddexp(0, moved) - np.logaddexp(0, logits) - outcomes * (moved - logits)).sum(axis=-1)


def line_of(logits, values, outcomes):
    return loss.Line(logits, values, float(values @ outcomes), float(np.abs(values).max()))


def p_value(draws, grid, log_density):
    """Against the distribution found by quadrature."""
    density = np.exp(log_density - log_density.max())
    mass = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(grid)))
    return stats.kstest(draws, lambda points: np.interp(points, grid, mass / mass[-1])).pvalue


@numba.njit
def rise_and_bounds(line, change):
    return (loss.rise(line, change), *loss.rise_bounds(line, loss.expand(line), change))


@pytest.mark.parametrize("rows", [1, 7, 2500])
@pytest.mark.parametrize("spread", [0.0, 2.0, 1000.0])
def test_the_rise_is_exact_and_within_its_bounds(rows, spread):
    rng = np.random.default_rng(1)
    logits = rng.normal(0, spread, rows)
    data = logits, rng.uniform(-1, 3, rows), 1.0 * (rng.random(rows) < expit(logits))
    for change in np.outer([-1, 1], np.geomspace(1e-3, 1e3, 60)).ravel():
        exact, (rise, least, most) = true_rise(*data, change), rise_and_bounds(line_of(*data), change)
        rounding = 1e-9 * (1 + abs(exact))
        assert rise == pytest.approx(exact, abs=rounding)
        assert least - rounding <= exact <= most + rounding
        assert abs(change) > 0.01 or most - least < 1e-4


@pytest.mark.parametrize(
    ("values", "outcomes", "exponent", "typical_size"),
    [
        pytest.param(np.ones(60), np.arange(60) < 48, 0.5, 0.01, id="two modes"),
        pytest.param(np.ones(4), np.ones(4), 0.25, 3.0, id="separated"),
        pytest.param(np.linspace(-1, 4, 30), np.arange(30) % 3 > 0, 1.0, 0.5, id="real values"),
        pytest.param(np.ones(9), np.arange(9) < 2, 0.5, None, id="flat prior"),
    ],
)
def test_a_sweep_draws_from_the_conditional_distribution(values, outcomes, exponent, typical_size):
    """Columns with no rows in common are independent copies of one problem."""
    copies, rng, offsets = 6000, np.random.default_rng(1), np.linspace(-0.5, 0.5, len(values))
    matrix = sparse.kron(sparse.eye_array(copies), values[:, None], format="csr")
    columns = read_design(matrix, np.tile(outcomes, copies), intercept=False).columns
    log_scale = bridge.log_scale_for(typical_size or 1.0, exponent)
    beta, predictor = np.zeros(copies), np.tile(offsets, copies)
    for _ in range(40):
        sweep.sweep(columns, copies if typical_size else 0, exponent, log_scale, beta, predictor, rng)
    np.testing.assert_allclose(predictor, np.tile(offsets, copies) + matrix @ beta, atol=1e-9)
    grid = 1e-5 * np.sinh(np.linspace(-22, 22, 40_001))
    penalties = bridge.penalties(grid, log_scale, exponent) if typical_size else 0
    assert p_value(beta, grid, -true_rise(offsets, values, outcomes, grid) - penalties) > SMALLEST_P_VALUE


@pytest.mark.parametrize("exponent", [0.5, 0.002])
def test_without_data_a_sweep_leaves_the_prior_exact(exponent):
    rng, count, log_scale = np.random.default_rng(1), 5000, bridge.log_scale_for(0.3, exponent)
    columns = read_design(np.zeros((1, count)), [0], intercept=False).columns
    start = np.exp(log_scale + np.log(rng.standard_gamma(1 / exponent, count)) / exponent)
    beta = start.copy()
    for _ in range(20):
        sweep.sweep(columns, count, exponent, log_scale, beta, np.zeros(1), rng)
    assert (beta != start).all()
    penalties = bridge.penalties(beta, log_scale, exponent)
    assert stats.kstest(penalties, stats.gamma(1 / exponent).cdf).pvalue > SMALLEST_P_VALUE


def test_a_stretch_draws_from_the_conditional_distribution():
    rng = np.random.default_rng(1)
    values = rng.normal(0, 1, 40)
    outcomes, shift, draws = 1.0 * (rng.random(40) < expit(values)), 0.0, []
    for _ in range(20_000):
        stretched = np.exp(shift) * values
        shift += sweep.draw_stretch(line_of(stretched, stretched, outcomes), -1.0 - shift, 0.7, rng)
        draws.append(shift)
    grid = np.linspace(-6, 4, 4001)
    log_density = stats.norm(-1, 0.7).logpdf(grid) - true_rise(values, values, outcomes, np.expm1(grid))
    assert p_value(draws[10::10], grid, log_density) > SMALLEST_P_VALUE
