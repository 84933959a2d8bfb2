"""Pickles that the first release wrote, and its runs of every kind of target. All must go on working."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from fits import assert_starts_with, csv_values
from fixtures.released_objects import targets

import stanbounce
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.run.stored.target_content import content_hash

FIXTURES = Path(__file__).parents[1] / "fixtures"
PICKLED = "dense_gaussian sparse_gaussian dense_logistic sparse_logistic built_in_factors stan_factors own"


def unpickled(name):
    return pickle.loads((FIXTURES / "pickles" / f"{name}.pickle").read_bytes())


def assert_standard_normal(fit):
    """Or half-normal, for the Gaussians in an orthant."""
    x = fit.columns()[1]
    checks = np.dstack([x - np.sqrt(2 / np.pi) * (fit.name == "truncated_gaussian"), x**2 - 1])
    assert np.abs(checks.mean((0, 1)) / mcse_mean(checks)).max() < 4.5


def assert_goes_on(folder, target):
    before = stanbounce.load(folder)
    after = stanbounce.resume(folder, target, draws=1000)
    assert (before.draws, after.draws, after.dynamics) == (12, 1000, before.dynamics)
    assert json.loads((folder / "run.json").read_text())["version"] == 10
    assert_starts_with(after, before)
    np.testing.assert_array_equal(after.columns()[1], csv_values(folder, 2))
    assert_standard_normal(after)


@pytest.fixture
def copy_of(tmp_path):
    return lambda name: Path(shutil.copytree(FIXTURES / "runs_of_targets" / name, tmp_path / name))


@pytest.mark.parametrize("name", [*PICKLED.split(), "operator_gaussian", "saved_gaussian"])
def test_a_run_of_a_target_goes_on_and_is_then_known_by_content(copy_of, name):
    folder, kind = copy_of(name), name.replace("saved", "dense")
    if name != "operator_gaussian":  # Format 1 knew only the size of what could not be pickled.
        with pytest.raises(stanbounce.StorageError, match="target has changed"):
            stanbounce.resume(folder, targets(0.5)[kind])
    assert_goes_on(folder, targets()[kind])
    (origin,) = folder.glob("checkpoint/*-origin.json")
    assert json.loads(origin.read_text())["fingerprint"] == {"target": content_hash(targets()[kind])}
    with pytest.raises(stanbounce.StorageError, match="target has changed"):
        stanbounce.resume(folder, targets(0.5)[kind])


@pytest.mark.parametrize("name", ["dense_metric", "low_rank_metric", "surrogate_program"])
def test_a_run_with_fixed_dynamics_goes_on(copy_of, name):
    assert_goes_on(copy_of(name), None)


@pytest.mark.parametrize("name", [*PICKLED.split(), "used_gaussian"])
def test_a_pickled_target_continues_its_run(copy_of, name):
    assert_goes_on(copy_of(name.replace("used", "dense")), unpickled(name))


@pytest.mark.parametrize("name", ["model", "bridgestan_model"])
def test_a_pickled_model_samples(name):
    assert_standard_normal(stanbounce.sample(unpickled(name), seed=1))


@pytest.mark.parametrize(
    ("name", "target"), [("fit", None), ("gaussian_fit", "dense_gaussian"), ("loaded_fit", "dense_logistic")]
)
def test_a_pickled_fit_can_be_saved_and_continued(tmp_path, name, target):
    fit = unpickled(name)
    assert any("Bulk ESS" in warning for warning in fit.warnings)
    fit.save(tmp_path)
    assert_goes_on(tmp_path, targets().get(target))


def test_a_pickled_fit_has_the_summary_that_it_had():
    now, then = unpickled("fit").summary(), unpickled("summary")
    assert list(now) == list(then) == ["lp__", "x[1]", "x[2]"]
    for row in then:
        assert now[row] == pytest.approx(then[row])


def test_a_pickled_kernel_still_moves():
    target = stanbounce.TruncatedGaussian(np.zeros(2), np.eye(2), lower=0)
    moves = [
        kernel.transition(target, np.ones(2), np.random.default_rng(1)).position
        for kernel in (unpickled("kernel"), stanbounce.BouncyKernel(1.5))
    ]
    np.testing.assert_array_equal(*moves)
