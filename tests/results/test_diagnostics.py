import numpy as np
import pytest
from arviz_stats.base import array_stats as arviz
from fits import autoregressive

from stanbounce.results import diagnostics
from stanbounce.results.draws import MemoryDraws

EVERY = [
    diagnostics.ess_bulk,
    diagnostics.ess_tail,
    diagnostics.rhat,
    diagnostics.mcse_mean,
]


@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.8])
def test_errors_match_the_spread_over_independent_repeats(correlation):
    draws = 3 * autoregressive(np.random.default_rng(1), correlation, (4, 500, 200))
    # The spread of 200 estimates is itself known to 5%.
    assert diagnostics.mcse_mean(draws).mean() == pytest.approx(draws.mean((0, 1)).std(), rel=0.2)


def test_ess_of_an_autoregression_is_the_analytic_one():
    draws = autoregressive(np.random.default_rng(2), 0.5, (4, 1000, 30))
    assert diagnostics.ess_bulk(draws).mean() == pytest.approx(4000 * 0.5 / 1.5, rel=0.06)


def test_errors_do_not_depend_on_units():
    draws = autoregressive(np.random.default_rng(3), 0.9, (4, 200, 2))
    np.testing.assert_allclose(diagnostics.mcse_mean(1e-30 * draws), 1e-30 * diagnostics.mcse_mean(draws))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("statistic", EVERY)
def test_columns_without_diagnostics_give_nan(statistic):
    draws = np.random.default_rng(4).normal(size=(2, 50, 4))
    draws[..., 0], draws[0, 3, 1], draws[1, 7, 2] = 7.0, np.nan, np.inf
    assert np.isnan(statistic(draws)).tolist() == [True, True, True, False]
    assert np.isnan(statistic(draws[:, :3])).all()


def test_rhat_sees_one_chain_drift():
    drifting = np.random.default_rng(5).normal(size=(1, 400, 1)) + np.linspace(0, 3, 400)[:, None]
    assert diagnostics.rhat(drifting) > 1.1


def awkward_columns(shape):
    """Slow, antithetic, tied and disagreeing draws, and spreads that defeat a sort by leading bits."""
    rng = np.random.default_rng(6)
    smooth = np.dstack([autoregressive(rng, c, (*shape, 2)) for c in (-0.9, 0, 0.6, 0.999)])
    apart = smooth + np.arange(shape[0])[:, None, None]
    x = smooth[..., 2:3]
    outlier = 1e6 + 1e-6 * x
    outlier[0, 0] = -1.0
    spreads = [1e9 + 1e-3 * x, -np.exp(40 * x), 1e-300 * x, 1e300 * x, 1 / x, outlier, x + 1e12 * (x > 0)]
    repeated = np.repeat(smooth, 3, axis=1)[:, : shape[1]]
    return np.dstack([smooth, smooth.round(), smooth > 1.5, apart, repeated, *spreads, -0.0 * x + (x > 0)])


@pytest.mark.parametrize("shape", [(4, 1000), (4, 300), (1, 301), (3, 9), (2, 8), (2, 14), (2, 3001)])
def test_every_figure_is_that_of_arviz(shape):
    draws = awkward_columns(shape)
    draws = draws[..., np.ptp(draws, axis=(0, 1)) > 0]
    series, half = np.moveaxis(draws, 2, 0), shape[1] // 2
    chains = series if shape[0] > 1 else np.hstack([series[..., :half], series[..., -half:]])
    scales = np.ptp(series, axis=(1, 2), keepdims=True)
    with np.errstate(all="ignore"):
        expected = diagnostics.Mixing(
            arviz.ess(series, method="bulk"),
            arviz.ess(series, method="tail", prob=(0.05, 0.95)),
            arviz.ess(series, method="folded"),
            arviz.rhat(chains, method="rank"),
        )
        errors = arviz.mcse((series - series[:, :1, :1]) / scales, method="mean") * scales.ravel()
    # Beyond a million, an R-hat divides by a variance that is nothing but rounding.
    np.testing.assert_allclose(
        np.minimum(diagnostics.mixing(draws), 1e6), np.minimum(expected, 1e6), rtol=1e-8
    )
    np.testing.assert_allclose(diagnostics.mcse_mean(draws), errors, rtol=1e-8)


def test_a_runs_columns_are_read_in_the_order_asked():
    draws = awkward_columns((4, 1000))
    for columns in (np.arange(3, 45), np.array([7, 9, 8, 10]), np.arange(240)[::-1] % 40):
        found = diagnostics.mixing_of_columns(MemoryDraws(draws.swapaxes(0, 1)), columns, cores=3)
        np.testing.assert_array_equal(found, diagnostics.mixing(draws[..., columns]))
