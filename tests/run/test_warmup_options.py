"""`save_warmup`, a radius for `inits`, and what `target_accept` goes with."""

import numpy as np
import pytest
from fits import assert_same, csv_values, forecast

import stanbounce
from stanbounce.run.api import sample_quietly

HALF_NORMAL = "parameters { vector<lower=0>[2] x; } model { x ~ std_normal(); }"


def model(code):
    return stanbounce.Model.from_source(code, {})


@pytest.mark.parametrize(("chains", "thin"), [(4, 1), (2, 3)])
def test_saved_warm_up_changes_nothing_and_is_stored(chains, thin, tmp_path):
    options = {"seed": 1, "chains": chains, "thin": thin, "draws": 30, "warmup": 100}
    plain = sample_quietly(forecast(), **options)
    fit = sample_quietly(forecast(), save_warmup=True, **options)
    assert_same(plain, fit)
    assert plain.warmup is None
    warmup = fit.warmup
    assert (warmup.chains, warmup.draws, warmup.keys()) == (chains, -(-100 // thin), fit.keys())
    rate, effect = warmup["rate"], warmup["effect"]
    lp = 4 * np.log(rate) - 4 * rate - 2 * np.log1p(rate) - (effect**2).sum(2) / (1 + rate) ** 2 / 2
    np.testing.assert_allclose(warmup.stats["lp"], lp)

    fit.save(tmp_path / "saved")
    sample_quietly(forecast(), save_warmup=True, output=tmp_path / "streamed", **options | {"draws": 10})
    (tmp_path / "streamed" / "chain_1.csv").unlink()
    stanbounce.resume(tmp_path / "streamed", draws=30)
    for folder in tmp_path.iterdir():
        np.testing.assert_array_equal(stanbounce.load(folder).warmup.columns()[1], warmup.columns()[1])
        both = np.concatenate([warmup.columns()[1], fit.columns()[1]], axis=1)
        np.testing.assert_array_equal(csv_values(folder, chains), both)


def test_stans_readers_and_arviz_find_the_warm_up(tmp_path):
    cmdstanpy = pytest.importorskip("cmdstanpy")
    fit = sample_quietly(forecast(), seed=1, thin=2, draws=20, save_warmup=True, output=tmp_path)
    read = getattr(cmdstanpy, "from_output_files", None) or cmdstanpy.from_csv
    theirs = read(tmp_path)
    rates = theirs.draws(inc_warmup=True)[:, :, theirs.column_names.index("rate")].T
    np.testing.assert_allclose(rates, np.hstack([fit.warmup["rate"], fit["rate"]]))
    pytest.importorskip("arviz")
    np.testing.assert_array_equal(fit.to_arviz()["warmup_posterior"]["rate"], fit.warmup["rate"])


@pytest.mark.parametrize("prior", ["std_normal()", "gamma(3, 1)"])
def test_warm_up_between_walls_is_on_the_users_scale(prior):
    code = HALF_NORMAL.replace("std_normal()", prior)
    warmup = sample_quietly(model(code), seed=1, draws=10, integrator="exact", save_warmup=True).warmup
    x = warmup["x"]
    lp = np.log(x) + (2 * np.log(x) - x if "gamma" in prior else -(x**2) / 2)
    np.testing.assert_allclose(warmup.stats["lp"], lp.sum(2), atol=1e-9)


def test_warm_up_after_a_failed_review_is_saved_too(monkeypatch, tmp_path):
    monkeypatch.setattr("stanbounce.warmup.freezing.SPREAD_PER_TURN", 0.0)  # So that there is a review.
    first = sample_quietly(forecast(), seed=1, save_warmup=True, keep="rate")
    monkeypatch.setattr("stanbounce.warmup.review.contradiction", lambda *_: "divergences")
    fit = sample_quietly(forecast(), seed=1, save_warmup=True, keep="rate", output=tmp_path)
    assert fit.dynamics["restarted"] and fit.warmup.draws >= first.warmup.draws + 100
    assert csv_values(tmp_path, 4).shape[1] == fit.warmup.draws + 1000
    assert fit.warnings == stanbounce.load(tmp_path).warnings == []


@pytest.mark.parametrize("radius", [0, 0.1, 50])
def test_a_radius_bounds_the_starts(radius):
    flat = model("parameters { vector[200] x; } model { x ~ normal(0, 100); }")
    x = sample_quietly(flat, seed=1, inits=radius, warmup=0, step_size=1e-9, travel_time=1e-9, draws=1)["x"]
    assert np.abs(x).max() == pytest.approx(radius, rel=0.02, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inits": -1}, "radius for inits must be from 0"),
        ({"inits": float("nan")}, "radius for inits must be from 0"),
        ({"inits": True}, "or a radius"),
        ({"target_accept": 1}, "between 0 and 1"),
        ({"target_accept": 0.9, "step_size": 0.1}, "cannot go with step_size"),
        ({"target_accept": 0.9, "warmup": 0}, "cannot go with warmup=0"),
        ({"target_accept": 0.9, "integrator": "exact"}, "no meaning"),
        ({"adapt_delta": 0.9}, "Did you mean 'target_accept'"),
        ({"thin": 10**10}, "draws times thin must be at most 1,000,000,000,000"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(stanbounce.StanBounceError, match=message):
        stanbounce.sample(forecast(), **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"travel_time": "no-u-turn"}, {"travel_time": 1.0}, {"refresh_interval": 0.5}, {"warmup": 40}],
)
def test_target_accept_is_met_under_other_options(options):
    fit = sample_quietly(forecast(), seed=1, draws=300, target_accept=0.98, **options)
    assert fit.stats["accept_stat"].mean() > 0.96
    assert abs(fit["rate"].mean() - 1) < 4 * fit.summary("rate")["rate"]["mcse"]


def test_lp_can_be_summarised_alone():
    fit = sample_quietly(forecast(), seed=1, draws=20)
    assert list(fit.summary(["lp__"])) == list(fit.summary("lp__")) == ["lp__"]
    assert list(fit.summary(["rate", "lp__"])) == ["lp__", "rate"]
