import warnings

import numpy as np
import pytest
from fits import case, made_up, variable

import stanbounce

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    arviz = pytest.importorskip("arviz")


@pytest.fixture(scope="module")
def fit():
    return stanbounce.sample(case("csv_fidelity"), seed=1)


def test_groups_dims_and_coords(fit):
    data = fit.to_arviz(
        dims={"log_lik": ["call"]}, coords={"call": list("abc")}, posterior_predictive="whole"
    )
    assert list(data.posterior.data_vars) == ["rate", "stamp", "serial"]
    assert list(data.posterior_predictive.data_vars) == ["whole"]
    np.testing.assert_array_equal(data.posterior["serial"].values, fit["serial"], strict=True)
    np.testing.assert_array_equal(data.log_likelihood["log_lik"].sel(call="b"), fit["log_lik"][..., 1])
    np.testing.assert_array_equal(data.sample_stats["lp"], fit.stats["lp"])
    assert data.sample_stats["diverging"].dtype == bool


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_arviz_computes_on_it(fit):
    data = fit.to_arviz()
    assert float(arviz.ess(data, var_names="rate")["rate"]) == pytest.approx(
        fit.summary()["rate"]["ess_bulk"]
    )
    loo = arviz.loo(data)
    # Leaving out one count leaves a gamma posterior, and so a negative binomial prediction.
    exact = 4 * np.log(3 / 4) + 2 * np.log(3 * (3 / 4) ** 3 / 4)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.2)


def test_no_name_shape_or_type_is_lost(caplog):
    pair = variable("pair", [2], "tuple", fields=[variable("1", kind="int"), variable("2", [3])])
    declared = [variable("chain"), variable("draw", [1]), variable("draw_"), variable("x", [2])]
    declared += [variable("x_dim_0"), variable("empty", [0]), variable("z", kind="complex"), pair]
    fit = made_up(np.arange(2.0 * 3 * 16).reshape(2, 3, 16), declared)
    posterior = fit.to_arviz().posterior
    expected = {"chain_": fit["chain"], "draw__": fit["draw"], "pair.1": fit["pair"]["1"]}
    expected |= {"pair.2": fit["pair"]["2"]} | {n: fit[n] for n in ("draw_", "x", "x_dim_0", "empty", "z")}
    assert set(posterior.data_vars) == set(expected)
    for name, values in expected.items():
        np.testing.assert_array_equal(posterior[name].values, values, strict=True)
    assert "'chain_'" in caplog.text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dims": {"loglik": ["call"]}}, "Did you mean 'log_lik'"),
        ({"dims": {"log_lik": ["a", "b"]}}, "has shape"),
        ({"dims": {"log_lik": ["rate"]}}, "already in use"),
        ({"dims": {"log_lik": ["call"]}, "coords": {"call": [1, 2]}}, "length 3 in log_lik"),
        ({"log_likelihood": "ll"}, "no variable 'll'"),
    ],
)
def test_wrong_labels_are_explained(fit, options, words):
    with pytest.raises(stanbounce.OptionError, match=words):
        fit.to_arviz(**options)


COUNTS = """
data { array[6] int y; vector[6] z; }
parameters { real<lower=0> rate; }
model { rate ~ gamma(2, 1); y ~ poisson(rate); }
generated quantities {
  array[6] int y_rep; vector[6] log_lik; vector[6] new_z = rep_vector(rate, 6);
  for (i in 1:6) { y_rep[i] = poisson_rng(rate); log_lik[i] = poisson_lpmf(y[i] | rate); }
}"""
OBSERVED = {"y": [3, 0, 2, 5, 1, 2], "z": [0.5, np.inf, 1, 2, 3, 4]}


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    stanbounce.sample(stanbounce.Model.from_source(COUNTS, OBSERVED), seed=1, draws=200, output=folder)
    return stanbounce.load(folder)


@pytest.mark.parametrize("labelled", ["y", "y_rep"])
def test_observed_data_are_paired_with_their_predictions(counts, labelled):
    data = counts.to_arviz(observed_data="y", dims={labelled: ["day"]}, coords={"day": list("abcdef")})
    np.testing.assert_array_equal(data.observed_data["y"].values, np.array(OBSERVED["y"]), strict=True)
    np.testing.assert_array_equal(data.posterior_predictive["y"].sel(day="b"), counts["y_rep"][..., 1])
    np.testing.assert_array_equal(data.log_likelihood["y"].sel(day="b"), counts["log_lik"][..., 1])


def test_several_are_paired_by_name_or_not_at_all(counts):
    data = counts.to_arviz(observed_data=["z", "y"], posterior_predictive=["y_rep", "new_z"])
    np.testing.assert_array_equal(data.observed_data["z"], OBSERVED["z"])
    np.testing.assert_array_equal(data.posterior_predictive["z"], counts["new_z"])
    np.testing.assert_array_equal(data.posterior_predictive["y"], counts["y_rep"])
    assert list(data.log_likelihood.data_vars) == ["log_lik"]


def test_observed_data_that_are_not_there(counts):
    with pytest.raises(stanbounce.OptionError, match="not in the data"):
        counts.to_arviz(observed_data="y_rep")
    with pytest.raises(stanbounce.OptionError, match="copy of the data"):
        made_up(np.zeros((1, 2, 1))).to_arviz(observed_data="y")


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_the_predictive_check_and_the_energy_plot(counts):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    data = counts.to_arviz(observed_data="y")
    (arviz.plot_ppc if arviz.__version__.startswith("0.") else arviz.plot_ppc_dist)(data)
    arviz.plot_energy(data)
    assert [any(axes.has_data() for axes in pyplot.figure(n).axes) for n in pyplot.get_fignums()[-2:]] == [
        True
    ] * 2
    pyplot.close("all")
    np.testing.assert_array_equal(data.sample_stats["energy"], counts.stats["energy"])
