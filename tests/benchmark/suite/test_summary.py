"""Medians, geometric means and tables, from runs whose figures are made up so that the answers are known."""

import csv
import io

import pytest

from stanbounce.benchmark.environment import environment
from stanbounce.benchmark.measurement import Result
from stanbounce.benchmark.plots import as_png, suite_figures
from stanbounce.benchmark.samplers.names import parse_samplers
from stanbounce.benchmark.samplers.settings import Settings
from stanbounce.benchmark.suite.definition import Suite
from stanbounce.benchmark.suite.problems import Problem
from stanbounce.benchmark.suite.summary import Row, Summary
from stanbounce.benchmark.suite.summary_text import as_csv, as_markdown, as_text
from stanbounce.benchmark.tables import number

SAMPLERS = ["stanbounce", "stan", "nutpie", "nutpie-low-rank"]
FAILED = None
STAN_SECONDS = ("stan", "ess_per_second")


def summarise(table, developed_on=(), specs=SAMPLERS):
    """`table[model][sampler]` lists each seed's (evaluations, seconds) for 1000 effective draws."""
    rows = []
    for model, cells in table.items():
        for sampler, runs in zip(specs, cells, strict=True):
            for seed, run in enumerate(runs):
                evaluations, seconds = run or (1, 0.001)  # A failure that would be very fast, if it counted.
                result = Result(sampler, min_ess=1000, max_rhat=1.0, evaluations=evaluations, seconds=seconds)
                result.dynamics = (
                    {"surrogate": "gaussian", "step_size": -1.5} if sampler == "stanbounce" else {}
                )
                if run is FAILED:
                    result.fail("wrong", "=HYPERLINK(1)")
                rows.append(Row(model, seed, result, environment()))
    problems = [Problem(model, "", "{}") for model in table]
    settings = [Settings(4, 1000, seed) for seed in range(3)]
    return Summary(Suite(problems, parse_samplers(specs), settings, "auto", 60, developed_on), rows)


TABLE = {
    "a": [[(10, 1), (20, 2), (99, 9)], [(40, 2)] * 3, [(80, 1)] * 3, [(10, 8)] * 3],
    "b": [[(5, 1), (10, 2), FAILED], [(80, 8)] * 3, [FAILED] * 3, [(80, 16)] * 3],
    "c": [[(1, 1), FAILED, FAILED], [(1, 1)] * 3, [(1, 1)] * 3, [(1, 1)] * 3],
    "d": [[(1, 1)] * 3, [FAILED] * 3, [(1, 1)] * 3, []],
}


def test_ratios_take_medians_the_better_nutpie_and_account_for_failures():
    ratios = {(ratio.against, ratio.measure): ratio for ratio in summarise(TABLE).ratios()}
    expected = {
        ("stan", "ess_per_evaluation"): ({"a": 2, "b": 8}, 4),
        ("stan", "ess_per_second"): ({"a": 1, "b": 4}, 2),
        ("better nutpie", "ess_per_evaluation"): ({"a": 0.5, "b": 8}, 2),
        ("better nutpie", "ess_per_second"): ({"a": 0.5, "b": 8}, 2),
        ("best rival", "ess_per_evaluation"): ({"a": 0.5, "b": 8}, 2),
        ("best rival", "ess_per_second"): ({"a": 0.5, "b": 4}, 2**0.5),
    }
    assert ratios.keys() == expected.keys()
    for key, (by_model, mean) in expected.items():
        assert ratios[key].by_model == pytest.approx(by_model)
        assert ratios[key].geometric_mean == pytest.approx(mean)
        assert (ratios[key].failed, ratios[key].rival_failed) == (["c"], ["d"] if key[0] == "stan" else [])


def test_development_models_are_averaged_apart():
    summary = summarise(TABLE, developed_on=["b", "elsewhere"])
    means = {r.models: r.geometric_mean for r in summary.ratios() if (r.against, r.measure) == STAN_SECONDS}
    assert means == pytest.approx({"development": 4, "other": 1})
    assert "| 1 of 1 development |" in as_markdown(summary)


def test_plain_gradients_meet_only_plain_gradients():
    specs = [
        "stanbounce",
        "stanbounce:fast_math=false",
        "stan",
        "stan-dense",
        "stan:fast_math=false",
        "nutpie",
    ]
    summary = summarise({"a": [[(1, seconds)] for seconds in (1, 2, 12, 6, 20, 16)]}, specs=specs)
    found = {
        (r.sampler, r.against): r.geometric_mean for r in summary.ratios() if r.measure == STAN_SECONDS[1]
    }
    assert found["stanbounce", "better Stan"] == found["stanbounce", "best rival"] == pytest.approx(6)
    plain = {against: ratio for (sampler, against), ratio in found.items() if sampler == specs[1]}
    assert plain == pytest.approx({"stan:fast_math=false": 10, "nutpie": 8, "best rival": 8})


def test_every_sampler_is_flagged_by_the_same_rules():
    summary = summarise({"a": TABLE["a"]})
    for sampler in ("stanbounce", "stan"):
        first, second, third = summary.cell("a", sampler).results
        first.max_rhat, second.divergences, third.warnings = 1.011, 1, ["Its own."]
        assert summary.cell("a", sampler).flagged == 2


def test_markdown_shows_every_failure_and_the_dynamics():
    page = as_markdown(summarise(TABLE))
    assert "| stanbounce | stan | 4.00 | 2.00 | 1.00 | 2 of 4 | 0 | c | d |" in page
    assert "| b | 0.0100 / 500 (1 failed) | 0.0800 / 125 | failed (wrong) |" in page
    assert "| a | 2.00 / 1.00 | 0.500 / 0.500 | 0.500 / 0.500 | 0 of 3 | gaussian surrogate |" in page
    assert "not run" in page
    assert page.count("| wrong |") == 9


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x", "\t=x", " =x", "\r=x"])
def test_no_name_becomes_a_formula(name):
    lines = list(csv.DictReader(io.StringIO(as_csv(summarise({name: TABLE["b"]})))))
    assert len(lines) == 12
    assert all(line["model"].startswith("'") for line in lines)
    assert lines[2]["message"] == "'=HYPERLINK(1)"
    assert float(lines[0]["dynamics.step_size"]) == -1.5


def test_names_stay_text_everywhere():
    summary = summarise({"a|<b>$\\frac$[/x]\x1b[2J": TABLE["c"]})
    assert r"a\|\<b\>\$\\frac\$\[/x\] \[2J" in as_markdown(summary)
    assert "a|<b>$\\frac$[/x] [2J" in as_text(summary, 200)
    assert all(as_png(figure).startswith(b"\x89PNG") for figure in suite_figures(summary).values())


def test_numbers_keep_their_figures():
    values = [0.99996, 12345.6, 0.012345, 2e-7, 12, None, float("inf")]
    assert list(map(number, values)) == ["1.00", "12,346", "0.0123", "2.00e-07", "12", "n/a", "n/a"]


def test_a_build_counts_once_for_all_of_a_models_seeds():
    summary = summarise({"a": [[(1, 1)] * 3], "b": [[(1, 1)]], "c": [[(1, 1)]]}, specs=["cmdstan"])
    for row in summary.rows:
        row.result.build_seconds = {"a": 20.0, "b": 40.0, "c": None}[row.model]
    assert "| 2 of 3 | 30 | 40 |" in as_markdown(summary)
    assert "Median build" in as_text(summary, 200)
