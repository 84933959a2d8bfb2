import threading
import time
import traceback
from functools import partialmethod

import numpy as np
import pytest
from fits import CASES, assert_same, assert_starts_with, case, csv_values, forecast
from known import assert_matches
from scipy import stats

import stanbounce
from stanbounce.run.api import sample_quietly
from stanbounce.run.execution import workers
from stanbounce.run.stored import sinks
from stanbounce.stan.backends.pool import Pool
from stanbounce.targets.stan import StanTarget
from stanbounce.warmup import probing


def test_csv_fidelity(tmp_path):
    stanbounce.sample(case("csv_fidelity"), seed=1, draws=4000, output=tmp_path)
    fit = stanbounce.load(tmp_path)
    rate, offset = fit["rate"], fit["stamp"] - 1e9
    assert_matches(np.stack([rate, offset], axis=2), [stats.gamma(4, scale=1 / 4), stats.norm(0, 0.5)])
    np.testing.assert_array_equal(fit["serial"], np.full((4, 4000), 2147483647), strict=True)
    np.testing.assert_array_equal(fit["whole"], np.full((4, 4000), 3.0), strict=True)
    np.testing.assert_allclose(fit["log_lik"], stats.poisson.logpmf([0, 1, 1], rate[..., None]))
    np.testing.assert_allclose(fit.stats["lp"], 4 * np.log(rate) - 4 * rate - 2 * offset**2, atol=1e-9)
    np.testing.assert_array_equal(csv_values(tmp_path, 4), fit.columns()[1])


def test_wide_gq_keeps_the_same_draws_whatever_is_stored():
    whole = sample_quietly(case("wide_gq"), seed=1)
    assert_matches(whole["base"][..., None], [stats.norm(1, 2)])
    np.testing.assert_allclose(whole["ramp"][0], whole["base"][0, :, None] + np.arange(1, 1001), atol=1e-9)
    kept = sample_quietly(case("wide_gq"), seed=1, keep=["last", "base"])
    assert list(kept) == ["base", "last"]
    for name in kept:
        np.testing.assert_array_equal(kept[name], whole[name])


def test_draws_that_cannot_fit_are_refused_before_sampling(monkeypatch):
    monkeypatch.setattr(StanTarget, "open", lambda _: pytest.fail("Sampling began."))
    with pytest.raises(stanbounce.OptionError, match=r"32,384\.0 GB.*keep.*ramp has 1,000 values.*output"):
        stanbounce.sample(case("wide_gq"), draws=10**9)


def test_a_run_that_outgrows_memory_keeps_what_fits(monkeypatch):
    monkeypatch.setattr(sinks, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(sinks, "available_memory", lambda: 10**6)
    fit = sample_quietly(forecast(), draws=10**9, max_time=60, seed=1)
    assert fit.status == "memory"
    assert "keep" in fit.warnings[0]


def test_draws_do_not_depend_on_cores_rounds_or_storage(monkeypatch, tmp_path):
    expected = sample_quietly(forecast(), seed=2, draws=300, cores=1)
    monkeypatch.setattr(workers, "_WORTH_SHARING", -1)
    assert_same(expected, sample_quietly(forecast(), seed=2, draws=300, cores=2))
    monkeypatch.setattr(workers.Threads, "round_seconds", 0.002)
    assert_same(expected, sample_quietly(forecast(), seed=2, draws=300, cores=3, output=tmp_path))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("stanbounce")]


def impatiently(pool, take):
    pool._patience = 0
    return take(pool)


@pytest.mark.parametrize("fast_math", [True, False])
def test_idle_threads_share_a_search_and_change_nothing(monkeypatch, fast_math):
    model = stanbounce.Model.from_source(
        """parameters { real mu; real<lower=0> tau; vector[30] z; }
        model {
          mu ~ normal(0, 5); tau ~ normal(0, 5); z ~ std_normal();
          linspaced_vector(30, -9, 9) ~ normal(mu + tau * z, 3);
        }""",
        "{}",
    )
    expected = sample_quietly(model, seed=2, draws=50, cores=1, fast_math=fast_math)
    threads, fill = set(), probing.Prober._fill

    def slowly(prober, *arguments):
        if "_fill_part" in [frame.name for frame in traceback.extract_stack()]:
            threads.add(threading.get_ident())
        time.sleep(0.005)
        fill(prober, *arguments)

    monkeypatch.setattr(probing.Prober, "_fill", slowly)
    monkeypatch.setattr(workers, "_WORTH_SHARING", 0.0)
    monkeypatch.setattr(Pool, "_take", partialmethod(impatiently, Pool._take))
    shared = sample_quietly(model, seed=2, draws=50, cores=2, fast_math=fast_math)
    assert_same(expected, shared)
    assert shared.evaluations == expected.evaluations and len(threads) > 1


def test_the_smallest_run_can_be_summarised_and_stored(tmp_path):
    stanbounce.sample(forecast(), chains=1, draws=1, keep=[], output=tmp_path)
    fit = stanbounce.load(tmp_path)
    assert list(fit.summary()) == ["lp__"]
    assert "1 chain of 1 draw," in str(fit.summary())
    assert any("cannot be checked" in sentence for sentence in fit.warnings)


def test_a_random_seed_is_recorded_and_chains_differ():
    fit = sample_quietly(forecast(), draws=20)
    assert_same(fit, sample_quietly(forecast(), draws=20, seed=fit.seed))
    assert sample_quietly(forecast(), draws=20).seed != fit.seed
    noise = fit["noise"][~np.isnan(fit["noise"])]
    assert len(np.unique(noise)) == len(noise)


def test_thinning_keeps_every_third_draw():
    whole = sample_quietly(forecast(), seed=3, draws=90)
    thinned = sample_quietly(forecast(), seed=3, draws=30, thin=3)
    np.testing.assert_array_equal(thinned["effect"], whole["effect"][:, 2::3])
    assert thinned.evaluations == whole.evaluations


@pytest.mark.parametrize("options", [{}, {"surrogate": "flat", "integrator": "midpoint", "thin": 2}])
def test_evaluations_equal_the_calls_that_the_program_itself_reports(capfd, options):
    code = 'parameters { vector[2] x; } model { print("called at ", x[1]); x ~ student_t(8, 0, 1); }'
    model = stanbounce.Model.from_source(code, {})
    capfd.readouterr()
    fit = sample_quietly(model, draws=50, seed=4, **options)
    assert capfd.readouterr().err.count("called at") == fit.evaluations


def test_failed_generated_quantities_give_nan_and_one_logged_warning(caplog):
    fit = stanbounce.sample(forecast(), seed=5)
    np.testing.assert_array_equal(np.isnan(fit["count"]), fit["rate"] > 2)
    (sentence,) = [sentence for sentence in fit.warnings if "too high" in sentence]
    assert f"{np.sum(fit['rate'] > 2)} of 4000" in sentence
    assert caplog.messages == fit.warnings


def test_inits_go_to_their_own_chains_and_can_come_from_a_fit_or_its_folder(tmp_path):
    files = [CASES / "partial_inits" / f"init_{i}.json" for i in (1, 2)]
    first = sample_quietly(case("partial_inits"), chains=2, draws=100, seed=6, inits=files, output=tmp_path)
    assert np.sign(first["well"].mean(axis=1)).tolist() == [-1, 1]
    assert any("R-hat" in sentence for sentence in first.warnings)
    second = sample_quietly(case("partial_inits"), chains=3, draws=100, seed=7, inits=first)
    assert np.sign(second["well"].mean(axis=1)).tolist() == [-1, 1, -1]
    assert_same(second, sample_quietly(case("partial_inits"), chains=3, draws=100, seed=7, inits=tmp_path))


def test_a_run_that_cannot_start_does_not_block_its_folder(tmp_path):
    with pytest.raises(stanbounce.InitializationError, match="far must be at least 100"):
        stanbounce.sample(case("partial_inits"), output=tmp_path)
    assert sample_quietly(case("partial_inits"), draws=5, inits={"far": 500}, output=tmp_path).draws == 5


def test_a_target_with_no_program_saves_and_resumes(tmp_path):
    whole = sample_quietly(StanTarget(forecast()), seed=8, draws=40)
    sample_quietly(StanTarget(forecast()), seed=8, draws=20).save(tmp_path)
    assert_starts_with(whole, stanbounce.load(tmp_path))
    with pytest.raises(stanbounce.StorageError, match="Pass it again"):
        stanbounce.resume(tmp_path, draws=40)
    with pytest.raises(stanbounce.StorageError, match="target has changed"):
        stanbounce.resume(tmp_path, StanTarget(case("wide_gq")), draws=40)
    assert_same(whole, stanbounce.resume(tmp_path, StanTarget(forecast()), draws=40))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"chains": 0}, "chains must be at least 1"),
        ({"chains": 10**9}, "chains must be at most"),
        ({"draws": 2.5}, "draws must be a whole number"),
        ({"thin": True}, "thin must be a whole number"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"cores": "2"}, "cores must be a whole number"),
        ({"max_time": float("nan")}, "max_time must be a positive number"),
        ({"target_ess": float("inf")}, "target_ess must be at most"),
        ({"keep": ["rat"]}, "Did you mean 'rate'"),
        ({"keep": 3}, "keep must be a list"),
        ({"progress": "yes"}, "True or False"),
        ({"executor": "cluster"}, "Dask client"),
        ({"max_treedepth": 12}, "It tunes NUTS"),
        ({"zzz": 1}, r"Choose from: chains, .*warmup.*\w\.$"),
        ({"iter_sampling": 5}, "Did you mean 'draws'"),
        ({"output": 3}, "must be a path"),
        ({"data": {"N": 3}}, "already loaded"),
        ({"backend": "cpp"}, "already loaded"),
        ({"inits": [{}, {}]}, "length 2, but chains is 4"),
        ({"inits": 0.5j}, "inits must be"),
    ],
)
def test_wrong_options_are_explained(options, words):
    with pytest.raises(stanbounce.StanBounceError, match=words):
        stanbounce.sample(forecast(), **options)


def test_rounds_in_legs_give_the_same_run(monkeypatch):
    code = """parameters { real x; } model { x ~ logistic(0, 1); }
    generated quantities { real y = normal_rng(x, 1); if (x > 3) reject("far"); }"""
    model = stanbounce.Model.from_source(code, {})
    expected = stanbounce.sample(model, seed=1, chains=3, cores=1)
    monkeypatch.setattr("stanbounce.run.execution.workers._WORTH_LEGS", -1.0)
    fit = stanbounce.sample(model, seed=1, chains=3, cores=2)
    assert_same(expected, fit)
    assert fit.warnings == expected.warnings != []


def test_the_work_of_a_matrix_counts_for_less_than_that_of_a_vector():
    code = """data { matrix[90, 7] x; vector[400] y; } parameters { real a; } model { a ~ std_normal(); }"""
    model = stanbounce.Model.from_source(code, {"x": np.full((90, 7), 0.5), "y": np.arange(400) / 7})
    assert StanTarget(model).work == pytest.approx(400 + 630 / 8, abs=3)
