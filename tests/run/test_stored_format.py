"""A folder written by the first release. Every later release must open it and continue it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from fits import assert_starts_with, csv_values
from known import assert_matches, marginals

import stanbounce
from stanbounce.dynamics.kernel import Kernel
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.run.stored.checkpoint import unpack

FIXTURE = Path(__file__).parent.parent / "fixtures" / "format_1"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "run")


def test_it_opens_whole(folder):
    fit, stored = stanbounce.load(folder), json.loads((folder / "run.json").read_text())
    assert (stored["version"], fit.status, fit.chains, fit.draws, fit.seed) == (1, "finished", 2, 12, 1)
    assert (fit.evaluations, fit.dynamics) == (
        stored["run"]["info"]["evaluations"],
        stored["run"]["info"]["dynamics"],
    )
    assert {name: fit[name].shape[2:] for name in fit} == {"rate": (), "effect": (2, 3), "count": ()}
    assert fit["count"].dtype == np.int64
    np.testing.assert_array_equal(fit.columns()[1], csv_values(FIXTURE, 2))
    plain = np.fromfile(folder / "draws.bin", "<f8").reshape(12, 2, -1)
    np.testing.assert_array_equal(fit.stats["lp"], plain[..., 0].T)


def test_it_can_be_extended(folder):
    before = stanbounce.load(folder)
    after = stanbounce.resume(folder, draws=200)
    assert_starts_with(after, before)
    assert (after.draws, json.loads((folder / "run.json").read_text())["version"]) == (200, 10)
    assert after.evaluations > before.evaluations
    rate, effect = after["rate"], after["effect"]
    np.testing.assert_allclose(after.stats["lp"], 4 * np.log(rate) - 4 * rate - (effect**2).sum((2, 3)) / 2)
    np.testing.assert_array_equal(after.columns()[1], csv_values(folder, 2))


def test_the_hops_of_format_6_go_on(tmp_path):
    folder = shutil.copytree(FIXTURE.with_name("format_6"), tmp_path / "run")
    before, after = stanbounce.load(folder), stanbounce.resume(folder, draws=1500)
    assert_starts_with(after, before)
    assert before.dynamics["hops"] > 1 and before.dynamics["warp"]
    errors = (after["first"] < 0) - np.array([0.2, 0.4, 0.6])
    assert (np.abs(errors.mean((0, 1))) < 4 * mcse_mean(errors)).all()
    kernel, _ = unpack(Kernel, next(folder.glob("checkpoint/*-kernels.npz")).read_bytes())
    assert kernel.jumps == before.dynamics["hops"] and kernel.clusters[0].whitened


def test_the_families_of_format_9_go_on_as_blocks(tmp_path):
    folder = shutil.copytree(FIXTURE.with_name("format_9"), tmp_path / "run")
    before, after = stanbounce.load(folder), stanbounce.resume(folder, draws=1500)
    assert_starts_with(after, before)
    errors = (after["x"][..., :3] < 0) - np.array([0.2, 0.4, 0.6])
    assert (np.abs(errors.mean((0, 1))) < np.minimum(4 * mcse_mean(errors), 0.06)).all()
    kernel, _ = unpack(Kernel, next(folder.glob("checkpoint/*-kernels.npz")).read_bytes())
    assert kernel.jumps * (1 + len(kernel.clusters)) == before.dynamics["hops"] > 1


def test_the_conditional_map_of_format_7_goes_on(tmp_path):
    folder = shutil.copytree(FIXTURE.with_name("format_7"), tmp_path / "run")
    before, after = stanbounce.load(folder), stanbounce.resume(folder, draws=3000)
    assert_starts_with(after, before)
    assert after.dynamics["maps"].endswith("conditional")
    grid = np.linspace(-8, 4, 400)
    variances = 1 + np.exp(2 * grid)
    log_density = -6 * (np.log(variances) + 1 / variances) - (grid / 1.5) ** 2 / 2
    assert_matches(after["log_tau"][..., None], marginals([grid], log_density))


def test_the_sweeps_of_format_8_go_on(tmp_path):
    folder = shutil.copytree(FIXTURE.with_name("format_8"), tmp_path / "run")
    before, after = stanbounce.load(folder), stanbounce.resume(folder, draws=2000)
    assert_starts_with(after, before)
    assert after.dynamics["discontinuous"] == ["gate"]
    shut, open_ = (np.exp(-0.08 / variance) / variance**0.5 for variance in (0.04, 1.04))
    errors = (after["gate"] > 0)[..., None] - open_ / (open_ + shut)
    assert abs(errors.mean()) < 4 * mcse_mean(errors)[0]
