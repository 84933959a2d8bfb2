"""Parameters that `keep` leaves out are checked all the same."""

import pickle

import numpy as np
import pytest
from fits import assert_same, autoregressive

import stanbounce
from stanbounce.results import diagnostics
from stanbounce.results.monitor import Monitor
from stanbounce.run.api import sample_quietly

# The sign of `hidden[2]` changes neither `lp` nor `shown`.
MIRRORED = """parameters { real shown; vector[3] hidden; }
model { shown ~ std_normal(); hidden[{1, 3}] ~ std_normal(); abs(hidden[2]) ~ normal(30, 1); }"""
APART = [{"hidden": [0, side, 0]} for side in (30, 30, -30, -30)]


def watched(values, cuts=()):
    monitor = Monitor.empty(len(values), values.shape[2])
    for rows in np.split(values.swapaxes(0, 1), cuts):
        monitor = monitor.with_rows(rows)
    return monitor


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (4, 100), (1, 3000), (8, 5000)])
@pytest.mark.parametrize("correlation", [0.0, 0.8, 0.98])
def test_the_figures_are_near_the_exact_ones(chains, draws, correlation):
    values = np.exp(2 * autoregressive(np.random.default_rng(0), correlation, (chains, draws, 60)))
    values[0, :, :20] *= 3
    values[0, :, 20:40] **= 1.7
    found, exact = watched(values).mixing(), diagnostics.mixing(values)
    assert np.median(np.abs(found.rhat - exact.rhat) / (exact.rhat - 0.99)) < 0.15
    assert np.median(np.abs(np.log(found.ess_bulk / exact.ess_bulk))[40:]) < 0.2
    assert np.median(np.abs(np.log(found.ess_tail / exact.ess_tail))[40:]) < 0.5


def test_the_sums_do_not_depend_on_the_rounds_and_do_not_grow():
    values = autoregressive(np.random.default_rng(0), 0.5, (4, 5000, 3))
    values[..., 2] = 1.0
    whole, cut = watched(values), watched(values, [1, 40, 63, 65, 129, 130, 2049])
    np.testing.assert_array_equal(whole.sums, cut.sums, strict=True)
    np.testing.assert_array_equal(whole.mixing(), cut.mixing())
    assert whole.sums.shape[1] <= 64 and np.isnan(whole.mixing().rhat[2])


@pytest.mark.parametrize("draws", [30, 1000])
def test_keep_does_not_remove_a_warning(draws, tmp_path):
    model, options = stanbounce.Model.from_source(MIRRORED, {}), {"seed": 1, "inits": APART, "draws": draws}
    whole, kept = sample_quietly(model, **options), sample_quietly(model, keep="shown", **options)
    np.testing.assert_array_equal(kept["shown"], whole["shown"])
    assert kept.keys() == ["shown"]
    for fit in (whole, kept):
        (sentence,) = fit.warnings
        assert sentence.startswith("R-hat is 1.") and " for hidden[2]" in sentence[:40]
    sample_quietly(model, keep="shown", output=tmp_path, **options | {"draws": 20})
    assert_same(kept, stanbounce.resume(tmp_path, draws=draws))
    assert stanbounce.load(tmp_path).warnings == pickle.loads(pickle.dumps(kept)).warnings == kept.warnings


def test_target_ess_waits_for_them_too():
    model = stanbounce.Model.from_source(MIRRORED, {})
    fit = sample_quietly(model, seed=1, inits=APART, keep="shown", draws=20, target_ess=10)
    assert fit.status == "target_missed"


def test_many_healthy_ones_do_not_cry_wolf():
    model = stanbounce.Model.from_source(
        "parameters { real a; vector[2000] x; } model { a ~ std_normal(); x ~ std_normal(); }", {}
    )
    assert sample_quietly(model, seed=1, keep="a").warnings == []
