import numpy as np
import pytest
from fits import autoregressive

from stanbounce.results import diagnostics
from stanbounce.results.draws import MemoryDraws
from stanbounce.results.worst_columns import screen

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


@pytest.mark.parametrize("shape", [(4, 300), (1, 301), (3, 9), (2, 8), (2, 14)])
def test_the_screen_agrees_with_arviz(shape):
    rng = np.random.default_rng(6)
    smooth = np.concatenate([autoregressive(rng, c, (*shape, 3)) for c in (-0.9, 0, 0.6, 0.99)], axis=2)
    apart = smooth[..., :4] + np.arange(shape[0])[:, None, None]
    draws = np.concatenate([smooth, smooth.round(), smooth[..., 3:6] > 1.5, apart, 0 * apart], axis=2)
    mixing = screen(MemoryDraws(draws.swapaxes(0, 1)), np.arange(draws.shape[2]))
    np.testing.assert_allclose(mixing.ess_bulk, diagnostics.ess_bulk(draws), rtol=1e-8)
    np.testing.assert_allclose(mixing.ess_tail, diagnostics.ess_tail(draws), rtol=1e-8)
    np.testing.assert_allclose(mixing.rhat, diagnostics.rhat(draws), rtol=1e-8)
