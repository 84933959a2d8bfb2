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
