"""Each peer samples the program, names its columns rightly, and is timed fairly."""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import stanli

from stanbounce import Model, ModelError, OptionError
from stanbounce.benchmark.agreement import Moment
from stanbounce.benchmark.measure import _judge, measure
from stanbounce.benchmark.samplers import interface as peers
from stanbounce.benchmark.samplers.clock import Elapsed, stopwatch
from stanbounce.benchmark.samplers.names import KINDS, parse_sampler, parse_samplers
from stanbounce.benchmark.samplers.settings import Draws, Loaded, Settings
from stanbounce.results.diagnostics import ess_bulk, ess_tail, rhat
from stanbounce.stan.backends.stanc import translate
from stanbounce.stan.backends.trial import Verdict

# Every element has its own mean, so any mistake of order shows. The shift is random transformed data.
LAYOUT = """
transformed data { real shift = normal_rng(0, 50); }
parameters { matrix[2, 3] m; array[2] vector[2] a; real<lower=0> s; real moved; corr_matrix[2] c; }
transformed parameters { real centred = moved - shift; }
model {
  for (i in 1:2) for (j in 1:3) m[i, j] ~ normal(10 * i + j, 1);
  for (i in 1:2) for (j in 1:2) a[i, j] ~ normal(-10 * i - j, 1);
  s ~ gamma(20, 10);
  moved ~ normal(shift, 1);
  c ~ lkj_corr(5);
}
generated quantities { real the_shift = shift; }
"""
NORMAL = "parameters { vector[2] x; } model { x ~ std_normal(); }"
SETTINGS = Settings(chains=4, draws=1000, seed=3)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "cmdstan"])
def test_every_sampler_finds_the_known_answer(kind):
    model = Model.from_source(LAYOUT, "{}")
    library = model.bridgestan()
    point = np.zeros(model.dimension)
    shift = library.param_constrain(point, include_gq=True, rng=library.new_rng(0))[-1]
    means = {f"m.{i}.{j}": 10 * i + j for i in (1, 2) for j in (1, 2, 3)}
    means |= {f"a.{i}.{j}": -10 * i - j for i in (1, 2) for j in (1, 2)}
    means |= {"s": 2, "moved": shift, "centred": 0, "c.1.1": 1, "c.1.2": 0}
    reference = [Moment(name, 1, 0, mean) for name, mean in means.items()]

    result, draws = measure(parse_sampler(kind), model, SETTINGS, reference=reference)

    assert (result.status, result.message) == ("ok", "")
    assert result.reference_z < result.reference_limit
    assert draws.values.shape == (4, 1000, 16)
    assert (result.gradients, result.fast_math) == ("stanli", kind in ("stanbounce", "stan", "stan-dense"))
    assert (result.evaluations is None) == (kind == "walnutpie")
    assert bool(result.dynamics) == (kind == "stanbounce")


@pytest.mark.parametrize("kind", ["stanbounce", "stan"])
@pytest.mark.parametrize("fast_math", [True, False])
def test_fast_mode_can_be_turned_off_for_both_sides(monkeypatch, kind, fast_math):
    modes, sample = [], stanli.Model.sample
    monkeypatch.setattr(stanli.Model, "sample", lambda m, **o: modes.append(m.fast_math) or sample(m, **o))
    (sampler,), model = parse_samplers([kind], fast_math), Model.from_source(NORMAL, "{}")
    assert peers.load(sampler, model).sample(Settings(2, 10, 1), model.variables).fast_math is fast_math
    assert set(modes) == ({fast_math} if kind == "stan" else set())


def test_stanbounce_is_charged_for_its_diagnostics(monkeypatch):
    order = []

    @contextmanager
    def noting():
        with stopwatch() as elapsed:
            yield elapsed
        order.append("clock stopped")

    monkeypatch.setattr(peers, "stopwatch", noting)
    monkeypatch.setattr("stanbounce.results.fit.find_warnings", lambda *_: order.append("checked") or [])
    model = Model.from_source(NORMAL, "{}")
    peers.load(parse_sampler("stanbounce"), model).sample(Settings(2, 10, 1), model.variables)
    assert order == ["checked", "clock stopped"]


def test_stan_is_charged_for_its_warm_up_but_not_for_saving_it(monkeypatch):
    calls, sample = [], stanli.Model.sample

    def spy(self, **options):
        calls.append((options["save_warmup"], sample(self, **options)))
        return calls[-1][1]

    costly = NORMAL + " generated quantities { vector[2000] y = rep_vector(x[1], 2000); }"
    model = Model.from_source(costly, "{}")
    loaded = peers.load(parse_sampler("stan"), model)
    monkeypatch.setattr(stanli.Model, "sample", spy)
    draws = loaded.sample(Settings(2, 100, 1), model.variables[:1])

    assert [saved for saved, _ in calls] == [True, False]
    assert draws.evaluations > 2 * 1000 + calls[1][1]["n_leapfrog__"].sum()
    assert np.array_equal(draws.values, calls[1][1].draws()[..., :2])


def test_the_clock_counts_child_processes():
    with stopwatch() as elapsed:
        subprocess.run(
            [sys.executable, "-c", "import time\nwhile time.process_time() < 0.2: pass"], check=True
        )
    assert elapsed.cpu >= 0.2 or sys.platform == "win32"


def test_the_clock_notices_compilation():
    import numba

    double = numba.njit(lambda x: 2 * x)
    for expected in (True, False):
        with stopwatch() as elapsed:
            double(1)
        assert elapsed.first_use is expected


def test_stan_is_not_given_a_fast_mode_that_is_wrong(monkeypatch):
    build, wrong = Verdict.build, translate("parameters { real x; } model { x ~ normal(8, 1); }", True)
    monkeypatch.setattr(Verdict, "build", lambda *given: build(*given)._replace(fast=wrong))
    model = Model.from_source("parameters { real x; } model { x ~ normal(7, 1); }", "{}")
    result, _ = measure(parse_sampler("stan"), model, SETTINGS, reference=[Moment("x", 1, 0, 7)])
    assert (result.status, result.fast_math) == ("ok", False)


def measure_given(monkeypatch, *runs, **options):
    """Measure a sampler that hands back these draws, one set for each call."""
    model, remaining = Model.from_source(NORMAL, "{}"), list(runs)
    monkeypatch.setattr("stanbounce.benchmark.measure.first_use_seconds", lambda kind: 1.0)
    monkeypatch.setattr(peers, "load", lambda *_: Loaded(lambda *_: remaining.pop(0), 0.5, "stanli"))
    return measure(parse_sampler("stan"), model, SETTINGS, **options)[0]


def independent(cpu=2.0, first_use=False):
    rng = np.random.default_rng(1)
    values, lp = rng.normal(size=(4, 1000, 2)), rng.normal(size=(4, 1000))
    return Draws(["x.1", "x.2"], values, lp, Elapsed(cpu, cpu, first_use), evaluations=8000)


def test_a_run_that_paid_a_first_use_cost_is_repeated(monkeypatch):
    result = measure_given(monkeypatch, independent(7.0, first_use=True), independent(2.0))
    assert (result.seconds, result.first_use_seconds) == (2.0, 6.0)
    assert result.ess_per_second == result.min_ess / 2
    assert result.ess_per_evaluation == result.min_ess / 8000


def test_the_worst_of_many_columns_counts():
    draws = independent()
    draws.values = np.random.default_rng(2).normal(size=(4, 1000, 80))
    draws.names = [f"x.{i}" for i in range(80)]
    result = _judge(parse_sampler("stan"), draws)
    columns = np.dstack([draws.values, draws.lp])
    assert result.min_ess == min(ess_bulk(columns).min(), ess_tail(columns).min())
    assert result.max_rhat == rhat(columns).max()


def test_a_slow_log_density_sets_the_effective_draws(monkeypatch):
    draws = independent()
    draws.lp = np.repeat(draws.lp[:, :100], 10, axis=1)
    result = measure_given(monkeypatch, draws)
    assert result.slowest == "lp"
    assert result.min_ess == pytest.approx(400, rel=0.4)


@pytest.mark.parametrize(
    ("spoil", "status"),
    [
        (lambda x: x[0].__iadd__(1.5), "unconverged"),
        (lambda x: x.fill(1.0), "unconverged"),
        (lambda x: x.__iadd__(0.3), "wrong"),
        (lambda x: x[0, 0].fill(np.nan), "error"),
    ],
)
def test_a_wrong_answer_has_no_speed(monkeypatch, spoil, status):
    draws = independent()
    spoil(draws.values)
    result = measure_given(monkeypatch, draws, reference=[Moment("x.1", 1, 0, 0)])
    assert (result.status, result.ess_per_second) == (status, 0)


def test_a_reference_to_a_missing_name_is_pointed_out(monkeypatch):
    result = measure_given(monkeypatch, independent(), reference=[Moment("y.1", 1, 0, 0)])
    assert result.reference_z is None
    assert "y[1]" in result.message


def test_a_program_without_parameters_is_refused():
    model = Model.from_source("generated quantities { real y = normal_rng(0, 1); }", "{}")
    with pytest.raises(ModelError, match="no parameters"):
        measure(parse_sampler("stan"), model, SETTINGS)


def test_a_spec_fixes_any_dynamics_and_its_name_reads_back():
    sampler = parse_sampler('stanbounce: travel-time=2.5, surrogate=flat,inertia=[["a","b"],["c"]]')
    assert sampler.options == {"surrogate": "flat", "travel_time": 2.5, "inertia": [["a", "b"], ["c"]]}
    assert parse_sampler(sampler.name) == sampler == parse_sampler(sampler.options)
    assert parse_sampler("stanbounce:label=1e3,surrogate=flat").name == "1e3"


@pytest.mark.parametrize(
    ("specs", "message"),
    [
        (["nuts"], "no sampler 'nuts'"),
        (["stan:metric=dense"], "runs with its defaults"),
        (["nutpie:fast_math=true"], "runs with its defaults"),
        (["stan:fast_math=no"], "true or false"),
        (["stanbounce:surogate=flat"], "no option 'surogate'"),
        (["stanbounce:surrogate=round"], "round"),
        (["stanbounce:flat"], "Cannot read"),
        (["stan", "nutpie:label=stan"], "both called 'stan'"),
        ([3], "not 3"),
    ],
)
def test_bad_specs_are_refused(specs, message):
    with pytest.raises(OptionError, match=message):
        parse_samplers(specs)
