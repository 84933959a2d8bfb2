"""One folder of each kind that an earlier release stored. Every later release must open and continue them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from fits import assert_starts_with, csv_values
from scipy import stats

import stanbounce
from stanbounce.benchmark.suite.definition import load_suite
from stanbounce.benchmark.suite.folder import open_folder
from stanbounce.results.diagnostics import mcse_mean

FIXTURES = Path(__file__).parents[1] / "fixtures" / "more_of_format_1"
DRAWS = 2000


def funnel_scores(fit):
    return np.dstack([np.log(fit["scale"]), fit["effect"] / fit["scale"][..., None]])


def orthant_scores(fit):
    """With random signs, half-normal draws are standard normal."""
    assert fit["x"].min() > 0
    return fit["x"] * np.random.default_rng(1).choice([-1, 1], fit["x"].shape)


def assert_standard_normal(scores):
    """A stored kernel that is misread still runs, but on another posterior."""
    checks = np.dstack([scores, scores**2 - 1])
    assert np.abs(checks.mean((0, 1)) / mcse_mean(checks)).max() < 4.5


@pytest.fixture
def copy_of(tmp_path):
    return lambda name: Path(shutil.copytree(FIXTURES / name, tmp_path / name))


@pytest.mark.parametrize(
    ("name", "status", "draws", "dynamics", "to_scores"),
    [
        ("warped", "finished", 12, {"warp": True}, funnel_scores),
        ("interrupted", "interrupted", 16, {"warp": True}, funnel_scores),
        ("zigzag", "finished", 12, {"integrator": "exact", "inertia": "coordinate"}, orthant_scores),
        ("exact_no_u_turn", "finished", 12, {"travel_time": "no-u-turn"}, orthant_scores),
        ("built_in", "finished", 12, {"integrator": "exact"}, orthant_scores),
    ],
)
def test_a_run_opens_and_goes_on(copy_of, name, status, draws, dynamics, to_scores):
    folder = copy_of(name)
    before = stanbounce.load(folder)
    assert (before.status, before.draws) == (status, draws)
    assert dynamics.items() <= before.dynamics.items()
    np.testing.assert_array_equal(before.columns()[1], csv_values(folder, 2))
    target = stanbounce.TruncatedGaussian(np.zeros(3), np.eye(3), lower=0.0) if name == "built_in" else None
    after = stanbounce.resume(folder, target, draws=DRAWS)
    assert (after.status, after.draws, after.dynamics) == ("finished", DRAWS, before.dynamics)
    assert_starts_with(after, before)
    assert_standard_normal(to_scores(after))


def test_a_conditional_map_of_format_2_goes_on(tmp_path):
    folder = Path(shutil.copytree(FIXTURES.parent / "format_2", tmp_path / "run"))
    before = stanbounce.load(folder)
    assert before.dynamics["maps"] == "diagonal conditional"
    after = stanbounce.resume(folder, draws=DRAWS)
    assert_starts_with(after, before)
    steps = np.diff(after["walk"], prepend=0.0) / after["scale"][..., None]
    assert_standard_normal(np.dstack([np.log(after["scale"]), steps]))


def test_bent_scales_of_format_3_go_on(tmp_path):
    folder = Path(shutil.copytree(FIXTURES.parent / "format_3", tmp_path / "run"))
    before = stanbounce.load(folder)
    assert before.dynamics["maps"] == "warp diagonal conditional"
    after = stanbounce.resume(folder, draws=DRAWS)
    assert_starts_with(after, before)
    precision = 1 + (after["scale"][..., None] / 0.7) ** 2
    mean = after["scale"][..., None] * np.linspace(-2, 2, 12) / 0.7**2 / precision
    assert_standard_normal((after["effects"] - mean) * np.sqrt(precision))


def test_bounded_latent_values_of_format_4_go_on(tmp_path):
    folder = Path(shutil.copytree(FIXTURES.parent / "format_4", tmp_path / "run"))
    before = stanbounce.load(folder)
    assert before.dynamics["maps"].endswith("conditional")
    after = stanbounce.resume(folder, draws=DRAWS)
    assert_starts_with(after, before)
    steps = np.diff(after["walk"], prepend=200) / after["scale"][..., None]
    assert_standard_normal(np.dstack([2 * np.log(after["scale"]), steps]))


def test_a_run_of_format_5_goes_on(tmp_path):
    folder = Path(shutil.copytree(FIXTURES.parent / "format_5", tmp_path / "run"))
    before = stanbounce.load(folder)
    assert (json.loads((folder / "run.json").read_text())["version"], before.keys()) == (5, ["rate"])
    after = stanbounce.resume(folder, draws=DRAWS)
    assert_starts_with(after, before)
    assert_standard_normal(stats.norm.ppf(stats.gamma.cdf(4 * after["rate"][..., None], 4)))
    assert stanbounce.load(folder).warnings == []


def test_an_interrupted_run_remembers_its_length(copy_of):
    assert stanbounce.resume(copy_of("interrupted")).draws == 40


def test_a_run_killed_in_warmup_goes_on(copy_of):
    folder = copy_of("killed_in_warmup")
    assert list(folder.glob("checkpoint/*.journal"))
    with pytest.raises(stanbounce.StorageError, match="no draws yet"):
        stanbounce.load(folder)
    assert stanbounce.resume(folder).draws == 40
    assert_standard_normal(funnel_scores(stanbounce.resume(folder, draws=DRAWS)))


def test_a_gibbs_fit_opens(copy_of):
    folder = copy_of("gibbs")
    fit = stanbounce.load(folder)
    assert (fit["beta"].shape, fit.dynamics["method"]) == ((2, 12, 2), "hmc")
    assert fit.summary()["beta[1]"]["mean"] == pytest.approx(fit["beta"][..., 0].mean())
    with pytest.raises(stanbounce.StorageError, match="cannot be continued"):
        stanbounce.resume(folder)
    np.testing.assert_array_equal(stanbounce.load(folder).columns()[1], csv_values(FIXTURES / "gibbs", 2))


def test_a_benchmark_finds_its_runs_again(copy_of, tmp_path, monkeypatch):
    """Under the sampler versions and the plain gradients that made them, since a run's key includes those."""
    path = copy_of("bench")
    stored = {run["sampler"]: run for run in (json.loads(p.read_text()) for p in path.glob("runs/*"))}
    monkeypatch.setattr(
        "stanbounce.benchmark.suite.definition.implementation", lambda k: stored[k]["implementation"]
    )
    (program,) = FIXTURES.glob("zigzag/checkpoint/*-program.stan")
    tasks = load_suite(shutil.copy(program, tmp_path / "orthant.stan"), seeds=1, fast_math=False).tasks()
    with open_folder(path) as folder:
        found = {task.sampler.kind: folder.read(task).result.min_ess for task in tasks}
    assert found == {kind: run["result"]["min_ess"] for kind, run in stored.items()}
