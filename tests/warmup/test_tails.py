"""Mass beyond the core is found and sampled, and a density that is not there is reported."""

import json
import runpy
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import stanbounce
from stanbounce.geometry.mixture import Component
from stanbounce.geometry.whitening import Whitening
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.run.api import sample_quietly
from stanbounce.targets.stan import StanTarget
from stanbounce.warmup import windows
from stanbounce.warmup.probing import Prober
from stanbounce.warmup.search import covering
from stanbounce.warmup.search.coverage import Coverage

ROOT = Path(__file__).parents[2]
TAILS = runpy.run_path(str(ROOT / "examples" / "benchmarks" / "tails.py"))
SETS, verdicts = TAILS["SETS"], TAILS["verdicts"]


def sample_code(code, **options):
    return sample_quietly(stanbounce.Model.from_source(code, "{}"), **{"seed": 1, **options})


@pytest.mark.parametrize(("name", "seeds"), [("plain", 3), ("oblique", 1), ("modes", 5), ("pinched", 8)])
def test_few_runs_are_silently_wrong_and_most_are_right(name, seeds):
    """The aims are at most 1 in 20 and at least 7 in 10. The limits allow for so few runs."""
    counts = sum((verdicts(case, range(seeds)) for case in SETS[name].values()), Counter())
    assert counts["silent"] <= stats.binom.isf(0.005, counts.total(), 0.05)
    assert counts["right"] >= 0.7 * counts.total()


@pytest.mark.parametrize("options", [{"metric": "diagonal"}, {"step_size": 0.5, "travel_time": 1.5}])
def test_options_that_rule_out_the_search_do_not_lose_a_tail(options):
    case = SETS["plain"]["contam_95_5"]
    fits = [sample_code(case.code, seed=seed, **options) for seed in range(10)]
    assert sum(not fit.warnings and TAILS["is_wrong"](fit["q"], case) for fit in fits) <= 2


def test_tails_that_bend_away_from_every_line_are_found():
    """Scans of straight lines alone miss them in about 1 run of 7. The aim is 1 in 50."""
    counts = sum((verdicts(case, range(12)) for case in SETS["bent"].values()), Counter())
    assert counts["silent"] <= stats.binom.isf(0.005, counts.total(), 0.02)
    assert counts["right"] >= 0.9 * counts.total()


def view_of(code):
    """With no whitening. The core must be standard normal, with a log density of 0 at its centre."""
    target = StanTarget(stanbounce.Model.from_source(code, "{}"))
    size = target.dimension
    return Coverage(
        Prober(target.open(), size),
        [Whitening.unit(size)],
        [Component.core(0, 1.0, size)],
        0,
        np.random.default_rng(2),
    )


BENT = """parameters {{ real q; vector[3] z; }}
model {{ target += log_sum_exp(-q^2 / 2, -5 - q^2 / 50) - dot_self((z - 0.1 * q^2) / {width}) / 2; }}"""


@pytest.mark.parametrize("width", [0.3, 1, 1.3])
def test_a_ridge_is_found_where_it_is_though_its_width_is_not_the_fits(width):
    start, view = np.array([[4.5, 0, 0, 0]]), view_of(BENT.format(width=width))
    with np.errstate(all="ignore"):
        found = view.ridges(view.components[0], np.vstack([start, -start]), -20.0)
    np.testing.assert_allclose(
        found.positions, [[4.5, *[2.025] * 3], [-4.5, *[2.025] * 3]], atol=0.45 * width
    )


@pytest.mark.parametrize("size", [4, 300])
def test_the_curvature_of_a_tail_is_found_in_any_dimension(size):
    view = view_of(
        f"parameters {{ vector[{size}] x; }} model {{ x[:3] ~ normal(0, 4); x[4:] ~ std_normal(); }}"
    )
    seed = view.look(np.random.default_rng(1).standard_normal((1, size)))
    values, axes = view.curvature(seed.positions[0], seed.gradients[0], 0.02)
    np.testing.assert_allclose(values[:4], [1 / 16] * 3 + [1], rtol=1e-6)
    np.testing.assert_allclose(axes[:3, 3:], 0, atol=1e-6)


def test_a_tail_among_a_thousand_coordinates():
    case = TAILS["contaminated"](0.05, 3, 4, "z ~ normal(1, 2);", "vector[999] z;")
    assert verdicts(case, range(2)) == {"right": 2}


def test_a_tail_that_runs_into_rounding_is_not_followed_there():
    """The density rises without end beyond 12, as one that has lost its precision may, and is noise there."""
    fit = sample_code(
        """parameters { real q; real z; }
        model {
          target += log_sum_exp(-q^2 / 2, -5 - q^2 / 20) - (z - 0.05 * q^2)^2 / 2;
          if (q > 14) target += 2 * (q - 14) + 8 * fmod(q * 1e11, 1) - 8;
        }""",
        discontinuous=False,
    )
    assert fit.dynamics["tails"] > 0 and 5 < fit["q"].max() < 14


MISSED = {
    "mirror": lambda fit: [(fit["q"], 1.3270), (fit["r"] ** 2, 0.9923), (fit["q"] < 0, 0.2857)],
    "narrow_expert": lambda fit: [(fit["q"], 3.2433), (fit["q"] ** 2, 13.9678), (fit["q"] > 4, 0.3016)],
    "separation": lambda fit: [(fit["q"], 3.7269), (fit["q"] ** 2, 14.5927), (fit["q"] > 6, 0.0101)],
}


@pytest.mark.parametrize("name", MISSED)
def test_a_mode_among_many_coordinates_a_narrow_one_and_a_wedge_between_cliffs(name):
    """The answers are by quadrature. The aims are 1 run in 50 wrong, and 1 in 10 warned."""
    folder, wrong, warned = ROOT / "tests/cases/missed" / name, 0, 0
    model = stanbounce.Model(folder / "model.stan", folder / "data.json")
    for seed in range(1, 21):
        fit = sample_quietly(model, seed=seed)
        errors = np.dstack([values - truth for values, truth in MISSED[name](fit)])
        wrong += not (np.abs(errors.mean((0, 1))) < 4 * mcse_mean(errors)).all()
        warned += bool(fit.warnings)
    assert wrong <= stats.binom.isf(0.01, 20, 0.02) and warned <= stats.binom.isf(0.01, 20, 0.1)


@pytest.mark.parametrize("name", ["laplace", "reject_edge"])
def test_the_controls_are_right_and_quiet(name):
    assert verdicts(SETS["plain"][name], range(3, 6)) == {"right": 3}


def test_without_the_search_excursions_find_the_tail_and_the_ratios_name_it(monkeypatch):
    monkeypatch.setattr(covering, "tails", lambda task, pilot, modes, components: (components, []))
    monkeypatch.setattr("stanbounce.warmup.candidates.trajectories.EXCURSION_SHARE", 0.5)
    monkeypatch.setattr("stanbounce.warmup.review.contradiction", lambda *_: "")
    fits = [sample_code(SETS["plain"]["contam_95_5"].code, seed=seed, draws=4000) for seed in range(3)]
    assert all(np.abs(fit["q"]).max() > 6 for fit in fits)
    assert all(any("more density" in text and "where q is" in text for text in fit.warnings) for fit in fits)


def test_six_relabellings_are_all_visited_equally():
    fit = sample_code(
        """parameters { vector[3] mu; }
        model {
          mu ~ normal(0, 3);
          for (y in {-1.5, 0.0, 1.5}) target += 8 * log_sum_exp(-square(mu - y) / 0.5);
        }"""
    )
    orders = np.argsort(fit["mu"], axis=2) @ [9, 3, 1]
    shares = np.unique(orders, return_counts=True)[1] / orders.size
    np.testing.assert_allclose(shares, np.full(6, 1 / 6), atol=4 * np.sqrt(5 / 36 / 1000))


def test_more_modes_than_can_be_joined_are_reported():
    fit = sample_code("parameters { vector[5] x; } model { x^2 ~ normal(2, 0.2); }")
    assert any("there may well be more" in text for text in fit.warnings)


def test_an_error_that_only_a_probe_meets_does_not_stop_the_run():
    code = """parameters { real x; }
    model { array[2] real table = {0, 0}; x ~ std_normal(); target += table[1 + 5 * (abs(x) > 9)]; }"""
    assert sample_code(code).warnings == []


def test_a_parameter_with_no_prior_is_named():
    warnings = stanbounce.sample(ROOT / "tests/cases/improper/model.stan", seed=1).warnings
    assert any("forgot" in text and "proper prior" in text for text in warnings)


@pytest.mark.parametrize(
    "model",
    [
        "parameters { real a; real forgot; } model { a ~ std_normal(); }",
        "parameters { real a; real forgot; } model { a ~ std_normal(); 1 ~ bernoulli_logit(forgot); }",
        "parameters { real a; real<upper=0> forgot; } model { a ~ std_normal(); }",
    ],
)
def test_other_improper_posteriors_are_named(model):
    assert any("forgot" in text and "improper" in text for text in sample_code(model).warnings)


def test_a_cauchy_posterior_is_not_called_improper():
    fit = sample_code("parameters { real x; } model { x ~ cauchy(0, 1); }")
    assert not any("improper" in text for text in fit.warnings)
    assert abs(np.mean(np.abs(fit["x"]) > 12.706) - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 1000)


def test_a_density_that_is_nan_by_accident_is_reported():
    warnings = stanbounce.sample(ROOT / "tests/cases/nan_region/model.stan", seed=1).warnings
    assert any("not a number" in text for text in warnings)


@pytest.mark.parametrize(
    ("statement", "warns"),
    [
        ("0.5 ~ normal(sqrt(x), 3);", True),
        ('if (x < 0) reject("x is ", sqrt(x));', False),
        ("if (x < 0) target += negative_infinity();", False),
    ],
)
def test_nan_in_an_argument_is_reported_and_a_deliberate_edge_is_not(statement, warns):
    fit = sample_code(f"parameters {{ real x; }} model {{ x ~ normal(1, 1); {statement} }}")
    assert any("not a number" in text for text in fit.warnings) == warns


def test_a_chain_that_is_moved_in_the_last_round_leaves_no_mode_behind():
    code = "parameters { real x; } model { target += log_sum_exp(-(x - 30)^2 / 2, -100 - (x + 30)^2 / 2); }"
    for warmup in (40, 54):
        fit = sample_code(code, inits=[{"x": x} for x in (30, 29, 31, -30)], warmup=warmup)
        assert fit["x"].min() > 20 and fit.warnings == [] and not isinstance(fit.dynamics["step_size"], list)


def test_a_far_higher_mode_that_only_a_scan_meets_is_not_passed_over():
    code = "parameters { real x; } model { target += log_sum_exp(-square(x) / 2, 900 - square(x - 21) * 4); }"
    fit = sample_code(code, inits={"x": 0})
    assert fit.warnings or fit["x"].mean() > 20


def test_the_worst_line_is_not_reported_as_a_share_of_the_probability():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, 40))
    data = json.dumps({"x": x.tolist(), "y": rng.poisson(np.exp(1.5 + np.sin(x))).tolist()})
    code = """data { array[40] real x; array[40] int y; }
    parameters { real<lower=0> span; real<lower=0> height; real m; vector[40] z; }
    model {
      vector[40] f = cholesky_decompose(add_diag(gp_exp_quad_cov(x, height, span), 1e-8)) * z;
      span ~ inv_gamma(5, 5); height ~ std_normal(); m ~ normal(0, 2); z ~ std_normal();
      y ~ poisson_log(m + f);
    }"""
    model = stanbounce.Model.from_source(code, data)
    fits = [sample_quietly(model, seed=seed, draws=10) for seed in range(10)]
    assert sum(any("far out" in text for text in fit.warnings) for fit in fits) <= 1


def test_chains_that_pooled_two_modes_jump_between_their_clusters(monkeypatch):
    monkeypatch.setattr(windows, "agreeing_groups", lambda chains: [list(chains)])
    fit = sample_code(
        """parameters { vector[10] z; }
        model { target += log_mix(0.3, normal_lpdf(z | -2, 0.4), normal_lpdf(z | 2, 0.5)); }""",
        chains=8,
    )
    upper = (fit["z"][..., :1] > 0) * 1.0
    assert abs(upper.mean() - 0.7) < 4 * mcse_mean(upper)[0] < 0.05
    assert fit.warnings == []
