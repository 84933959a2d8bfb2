"""Each warning is provoked in a real run, and following its first advice gives a run with no warnings."""

import shutil
from dataclasses import replace
from functools import cache

import pytest
from fits import CASES

import stanbounce
from stanbounce.results.diagnostics import ess_bulk
from stanbounce.run.api import sample_quietly
from stanbounce.run.stored import sinks
from stanbounce.warmup.search import covering

NORMAL = "parameters { vector[2] x; } model { x ~ std_normal(); }"
NARROW = "parameters { vector[3] x; } model { x ~ normal(0, 1e-5); }"
SKEWED = "parameters { real<lower=0> x; } model { x ~ gamma(0.5, 1); }"
FUNNEL = "parameters { real v; vector[3] x; } model { v ~ normal(0, 2); x ~ normal(0, exp(v)); }"
WELLS = (
    "parameters { real x; } model { target += log_sum_exp(-square(x - 30) / 2, %s - square(x + 30) / 2); }"
)
SIGNS = "parameters { vector%s[5] x; } model { x^2 ~ normal(2, 0.2); }"
VAGUE = "parameters { real<lower=0> x; } model { x ~ inv_gamma(%s); }"
UNUSED = "parameters { real a; real forgotten; } model { a ~ std_normal(); %s }"
BUMP = "parameters { real<lower=0> x; } model { x ~ std_normal(); if (x > 0.2 && x < 0.22) target += 2; }"
SPIKE = "parameters { real x; } model { x ~ std_normal(); target += %s; }"
WIDE_TAIL = "log_mix(0.05, normal_lpdf(q | 0, 5), normal_lpdf(q | 0, 1))"
CONTAMINATED = f"parameters {{ real q; }} model {{ target += {WIDE_TAIL}; }}"
COUNT = NORMAL + "generated quantities { int n = poisson_rng(%s); }"
SEPARATED = """transformed data { vector[20] x = linspaced_vector(20, -1, 1); array[20] int y;
  for (i in 1:20) y[i] = i > 13; }
parameters { real a; real b; }
model { a ~ cauchy(0, 10); b ~ cauchy(0, 2.5); y ~ bernoulli_logit(a + b * x); }"""
NECK = """parameters { real v; real u; real x; }
model { v ~ normal(0, 1.5); u ~ std_normal(); x ~ normal(sin(u), exp(v)); }"""
BY_HAND = (CASES / "nan_region" / "model.stan").read_text()
ON_LOG_SCALE = BY_HAND.replace("log(p)", "log_inv_logit(q * x)").replace(
    "log(1 - p)", "log1m_inv_logit(q * x)"
)
APART = [{"x": x} for x in (30, 29, 31, -30)]
TRAPPED = [{"x": x} for x in (-30, -30, -30, 30)]
BOUNCES = {"surrogate": "gaussian", "integrator": "delayed", "metric": "diagonal"}

# Words of the warning, its first advice, the run that provokes it, and the run that takes the advice.
ADVICE = [
    (
        "is improper",
        "Give forgotten a proper prior",
        (UNUSED % "", {}),
        (UNUSED % "forgotten ~ cauchy(0, 1);", {}),
    ),
    ("have run off", "Give x a proper prior", (VAGUE % "0.001, 0.001", {}), (VAGUE % "2, 1", {})),
    ("not a number", "log-scale functions", (BY_HAND, {}), (ON_LOG_SCALE, {})),
    (
        "a divergence",
        "missing. Set target_accept=0.99",
        (NECK, {}),
        (NECK, {"target_accept": 0.99}),
    ),
    ("a divergence", "missing. Leave out metric,", (FUNNEL, {"metric": "unit", "draws": 400}), (FUNNEL, {})),
    (
        "a truncated Gaussian",
        "integrator='midpoint'",
        (BUMP, {"integrator": "exact"}),
        (BUMP, {"integrator": "midpoint"}),
    ),
    ("are stuck", "Leave out warmup", (NARROW, {"warmup": 0}), (NARROW, {})),
    (
        "at one point",
        "Leave out warmup and discontinuous",
        (SPIKE % "4 * (abs(x) < 0.003)", {"discontinuous": False, "warmup": 100}),
        (SPIKE % "4 * (abs(x) < 0.003)", {}),
    ),
    ("more density", "Leave out surrogate and integrator and metric", (SKEWED, BOUNCES), (SKEWED, {})),
    ("Bulk ESS", "target_ess=400", (NORMAL, {"draws": 30}), (NORMAL, {"draws": 30, "target_ess": 400})),
    ("different places", "Leave out inits", (WELLS % 0, {"inits": APART}), (WELLS % 0, {})),
    ("cannot be checked", "Take more draws", (NORMAL, {"draws": 3}), (NORMAL, {})),
    ("another mode", "Leave out", (WELLS % 0, {"chains": 1, "metric": "dense"}), (WELLS % 0, {"chains": 1})),
    ("may well be more", "a bound that leaves one", (SIGNS % "", {}), (SIGNS % "<lower=0>", {})),
    ("local modes", "Give inits", (WELLS % -100, {"inits": TRAPPED}), (WELLS % -100, {"inits": {"x": 30}})),
    ("quantities failed", "Guard the statement", (COUNT % "x[1]", {}), (COUNT % "fmax(x[1], 1e-9)", {})),
]


@cache
def model(code):
    return stanbounce.Model.from_source(code, {})


def run(code, options, seed):
    return sample_quietly(model(code), seed=seed, cores=1, **options)


def check(words, advice, before, after):
    """Not every seed provokes every warning. The first that does is used."""
    for seed in range(1, 11):
        if found := [sentence for sentence in run(*before, seed).warnings if words in sentence]:
            assert advice in found[0]
            assert run(*after, seed).warnings == []
            return
    pytest.fail("No run gave the warning.")


@pytest.mark.parametrize(("words", "advice", "before", "after"), ADVICE, ids=[row[0] for row in ADVICE])
def test_the_first_advice_helps(words, advice, before, after):
    check(words, advice, before, after)


def test_a_tail_that_the_search_missed_is_sampled_by_the_target_surrogate(monkeypatch):
    monkeypatch.setattr(covering, "tails", lambda task, pilot, modes, components: (components, []))
    monkeypatch.setattr("stanbounce.warmup.candidates.trajectories.EXCURSION_SHARE", 0.5)
    monkeypatch.setattr("stanbounce.warmup.review.contradiction", lambda *_: "")
    before, after = ((CONTAMINATED, {"draws": 4000} | more) for more in ({}, {"surrogate": "target"}))
    check("more density", "wrong. Set surrogate='target'", before, after)


def test_a_funnel_that_cannot_be_covered_is_non_centred():
    start = "parameters { real v; real u; vector[5] x; } model { v ~ normal(0, 2.5); u ~ std_normal();"
    programs = (f"{start} x ~ {prior}; }}" for prior in ("normal(sin(2 * u), exp(v))", "std_normal()"))
    check("far out in", "non-centre a funnel", *((program, {}) for program in programs))


def test_careful_steps_turn_nothing_off():
    usual, careful = (run(SEPARATED, options, 4) for options in ({}, {"target_accept": 0.99}))
    assert careful.dynamics["tails"] > 0
    assert careful.dynamics["step_size"] < usual.dynamics["step_size"] / 2
    assert usual.stats["accept_stat"].mean() < 0.92 < 0.97 < careful.stats["accept_stat"].mean()
    assert ess_bulk(careful["b"][..., None]) > 1500


def test_a_run_that_gave_up_points_to_advice_that_helps():
    stop, apart = run(WELLS % 0, {"inits": APART, "draws": 10, "target_ess": 4}, 1).warnings
    assert "The other warnings say" in stop and "Leave out inits" in apart
    assert run(WELLS % 0, {"draws": 10, "target_ess": 4}, 1).status == "finished"


@pytest.mark.parametrize("status", ["unfinished", "interrupted", "max_time"])
def test_a_stopped_run_is_resumed(status, tmp_path):
    fit = run(NORMAL, {"draws": 20}, 1)
    fit._info = replace(fit._info, status=status)
    fit.save(tmp_path)
    assert "resume" in stanbounce.load(tmp_path).warnings[0]
    assert stanbounce.resume(tmp_path, draws=1000).warnings == []


def test_a_run_that_outgrew_memory_keeps_less(monkeypatch):
    monkeypatch.setattr(sinks, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(sinks, "available_memory", lambda: 10**6)
    wide, options = (
        NORMAL + "generated quantities { vector[50] y = rep_vector(x[1], 50); }",
        {"max_time": 600},
    )
    check("fit in memory", "Use keep", (wide, options), (wide, options | {"keep": "x"}))


@pytest.mark.parametrize(
    ("lost", "words"), [("draws.bin", "are damaged"), ("checkpoint/*.npz", "keep left out")]
)
def test_a_damaged_run_is_restored(lost, words, tmp_path):
    run(FUNNEL, {"keep": "v", "output": tmp_path / "run"}, 1)
    shutil.copytree(tmp_path / "run", tmp_path / "copy")
    for path in (tmp_path / "run").glob(lost):
        path.write_bytes(path.read_bytes()[:-1000])
    sentence = stanbounce.load(tmp_path / "run").warnings[0]
    assert words in sentence and "Restore" in sentence
    assert stanbounce.load(tmp_path / "copy").warnings == []


def test_a_warm_up_that_runs_out_of_time_is_given_a_small_radius():
    """Away from zero an evaluation takes a million steps."""
    slow = model("""functions { vector decay(real t, vector y, real k) { return -k * y; } }
    parameters { vector[8] x; }
    model {
      x ~ normal(0, 0.001);
      0.4 ~ normal(ode_rk45(decay, [1]', 0, {1.0}, max(abs(x)) > 0.5 ? 3e6 + x[1] : 1 + x[1])[1, 1], 0.5);
    }""")
    with pytest.raises(stanbounce.SamplingError, match=r"radius such as inits=0\.1"):
        sample_quietly(slow, seed=1, max_time=0.5)
    assert sample_quietly(slow, seed=1, inits=0.1).warnings == []


def test_only_the_cause_is_reported():
    assert len(run(UNUSED % "", {}, 1).warnings) == len(run(NARROW, {"warmup": 0}, 1).warnings) == 1
