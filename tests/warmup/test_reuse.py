import numpy as np
import pytest
from fits import assert_same, made_up
from stan_programs import assert_moments, load

import stanbounce
from stanbounce.cli import run
from stanbounce.run.driver import Driver

REGRESSION = """
data { int N; matrix[N, 6] x; vector[N] y; real noise; }
parameters { vector[6] beta; }
model { y ~ normal(x * beta, noise); }"""
SKEWED = """
data { vector[10] shape; real rate; }
parameters { vector<lower=0>[10] x; }
model { x ~ gamma(shape, rate); }"""
RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 6)) + RNG.normal(size=(200, 1))
Y = X @ np.arange(6) + RNG.normal(size=200)


def regression(rows=200, scale=1.0):
    """The model, the posterior's means and its standard deviations."""
    x, y = X[:rows], scale * Y[:rows]
    covariance = np.linalg.inv(x.T @ x)
    model = load(REGRESSION, {"N": rows, "x": x, "y": y, "noise": scale})
    return model, covariance @ x.T @ y, scale * np.sqrt(covariance.diagonal())


def skewed(extra=0.0, scale=1.0):
    shape = np.linspace(0.5, 3, 10) + extra
    return load(SKEWED, {"shape": shape, "rate": 1 / scale}), scale * shape, scale * np.sqrt(shape)


def warmup_evaluations(fit):
    return fit.evaluations - fit.stats["n_evaluations"].sum()


def refit(problem, change, **options):
    first = stanbounce.sample(problem()[0], seed=1, draws=100)
    model, mean, sd = problem(**change)
    fit = stanbounce.sample(model, seed=2, tuning=first, **options)
    assert_moments(fit.columns()[1], mean, sd)
    return model, fit


@pytest.mark.parametrize(("problem", "change"), [(regression, {"rows": 190}), (skewed, {"extra": 0.02})])
def test_slightly_changed_data_halve_the_warm_up_apart_from_its_searches(problem, change, monkeypatch):
    model, fit = refit(problem, change)
    assert fit.dynamics["tuning"] == "kept"
    assert warmup_evaluations(fit) < warmup_evaluations(stanbounce.sample(model, seed=2, draws=1))
    monkeypatch.setattr("stanbounce.warmup.search.covering.more_modes", lambda *given: (given[2], []))
    monkeypatch.setattr("stanbounce.warmup.search.covering.tails", lambda *given: (given[3], []))
    model, fit = refit(problem, change)
    assert warmup_evaluations(fit) < warmup_evaluations(stanbounce.sample(model, seed=2, draws=1)) / 2


@pytest.mark.parametrize("scale", [8, 1 / 8])
@pytest.mark.parametrize("problem", [regression, skewed])
def test_data_scaled_eightfold_are_learned_again(problem, scale):
    model, fit = refit(problem, {"scale": scale})
    assert fit.dynamics["tuning"] == "relearned"
    assert warmup_evaluations(fit) == warmup_evaluations(stanbounce.sample(model, seed=2, draws=1)) + 4


def test_one_coordinate_that_widens_is_noticed():
    code = "data { vector[30] s; } parameters { vector[30] x; } model { x ~ normal(0, s); }"
    for options in ({}, {"surrogate": "target"}):
        first, scales = (
            stanbounce.sample(load(code, {"s": np.ones(30)}), seed=1, draws=10, **options),
            np.ones(30),
        )
        scales[3] = 8
        fit = stanbounce.sample(load(code, {"s": scales}), seed=2, tuning=first, **options)
        assert fit.dynamics["tuning"] == "refined"
        assert_moments(fit["x"], 0, scales)


@pytest.mark.parametrize(
    ("place", "width", "weight", "found"),
    [(0, 5, 0.05, "tails"), (7, 0.7, 0.3, "modes")],
    ids=["tail", "mode"],
)
def test_new_mass_that_leaves_the_core_unchanged_is_found(place, width, weight, found):
    code = f"""data {{ real weight; }} parameters {{ vector[4] x; }}
    model {{ target += log_mix(weight, normal_lpdf(x | {place}, {width}), normal_lpdf(x | 0, 1)); }}"""
    first = stanbounce.sample(load(code, {"weight": 0}), seed=1, draws=10)
    fit = stanbounce.sample(load(code, {"weight": weight}), seed=2, tuning=first)
    assert found in fit.dynamics
    variance = 1 - weight + weight * width**2 + weight * (1 - weight) * place**2
    assert_moments(fit["x"], weight * place, np.sqrt(variance))


def test_a_changed_shape_is_refitted_in_place_of_more_transitions():
    assert refit(regression, {"rows": 180})[1].dynamics["transitions_per_draw"] == 1


@pytest.mark.parametrize("options", [{"integrator": "midpoint"}, {"step_size": 0.3}, {"integrator": "exact"}])
def test_what_the_user_fixes_is_obeyed(options):
    _, fit = refit(regression, {"rows": 195}, chains=6, draws=500, **options)
    assert options.items() <= fit.dynamics.items()


def test_walls_that_have_moved():
    def orthant(lower):
        return stanbounce.TruncatedGaussian(np.zeros(3), np.eye(3), lower=lower)

    first = stanbounce.sample(orthant(0), seed=1, draws=10)
    assert stanbounce.sample(orthant(0), seed=2, draws=10, tuning=first).dynamics["tuning"] == "kept"
    assert stanbounce.sample(orthant(4), seed=2, draws=50, tuning=first).columns()[1].min() >= 4


@pytest.mark.parametrize(
    ("scale", "outcome"), [(1, "kept"), (8, "relearned"), (1 / 8, "relearned"), (1e-9, "relearned")]
)
def test_a_zigzag_is_kept_across_a_wall_that_turns_if_its_widths_stay(scale, outcome):
    def orthant(signs, scale):
        lower, upper = np.where(signs > 0, 0, -np.inf), np.where(signs > 0, np.inf, 0)
        return stanbounce.TruncatedGaussian(np.zeros(30), np.eye(30) / scale**2, lower=lower, upper=upper)

    signs = np.ones(30)
    first = stanbounce.sample(orthant(signs, 1), seed=1, draws=10)
    signs[0] = -1
    fit = stanbounce.sample(orthant(signs, scale), seed=2, tuning=first)
    assert fit.dynamics["tuning"] == outcome
    assert_moments(fit.columns()[1], signs * scale * np.sqrt(2 / np.pi), scale * np.sqrt(1 - 2 / np.pi))


def test_other_coordinates_start_afresh(caplog):
    first = stanbounce.sample(skewed()[0], seed=1, draws=10)
    fits = [stanbounce.sample(regression()[0], seed=2, draws=10, tuning=tuning) for tuning in (first, None)]
    assert_same(*fits)
    assert "starts afresh" in caplog.text


def test_a_run_that_was_stopped_in_warm_up_resumes_from_its_tuning(tmp_path, monkeypatch):
    stanbounce.sample(regression()[0], seed=1, draws=10, output=tmp_path / "old")
    options = {"seed": 2, "draws": 20, "tuning": tmp_path / "old"}
    whole = stanbounce.sample(regression(190)[0], **options)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Driver, "_warm_up", lambda _: 1 / 0)
        patch.setattr("stanbounce.results.storage.writer.Writer.discard", lambda _: None)
        stanbounce.sample(regression(190)[0], output=tmp_path / "new", **options)
    assert_same(stanbounce.resume(tmp_path / "new"), whole)


def test_a_daily_refit_in_place(tmp_path, capfd):
    (tmp_path / "m.stan").write_text("parameters { real x; } model { x ~ normal(3, 2); }")
    command = ["sample", str(tmp_path / "m.stan"), "--seed", "1", "--output", str(tmp_path / "out")]
    assert run(command) == run([*command, "--tuning", str(tmp_path / "out"), "--overwrite"]) == 0
    assert "tuning=kept" in capfd.readouterr().out


def test_many_data_sets_share_one_tuning(tmp_path):
    (tmp_path / "m.stan").write_text("data { real m; } parameters { real x; } model { x ~ normal(m, 1); }")
    stanbounce.sample(tmp_path / "m.stan", {"m": 0}, seed=1, draws=10, output=tmp_path / "out")
    fits = stanbounce.sample_many(
        tmp_path / "m.stan", [{"m": 0.3}, {"m": 9}], seed=2, tuning=tmp_path / "out"
    )
    assert [fit.dynamics["tuning"] for fit in fits] == ["kept", "relearned"]
    assert_moments(np.stack([fit["x"] for fit in fits], axis=2), [0.3, 9], 1)


def test_refusals():
    model = regression()[0]
    first = stanbounce.sample(model, seed=1, draws=10)
    for options, words in [
        ({"tuning": first, "inits": first}, "inits"),
        ({"tuning": first, "warmup": 0}, "warmup=0"),
        ({"tuning": made_up(np.zeros((1, 1, 6)))}, "checkpoint"),
        ({"tuning": True}, "must be a Fit"),
    ]:
        with pytest.raises(stanbounce.OptionError, match=words):
            stanbounce.sample(model, **options)
