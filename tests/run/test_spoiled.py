"""Runs that an earlier release made of programs that stanli mistranslated."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import stanbounce
from stanbounce.run.stored.spoiled import SPOILED

RUNS = Path(__file__).parents[1] / "fixtures" / "spoiled"


def resumed(name, tmp_path, **options):
    folder = shutil.copytree(RUNS / name, tmp_path / name)
    before = stanbounce.load(folder)
    kept = {name: np.array(before[name]) for name in before.keys()}  # noqa: SIM118
    after = stanbounce.resume(folder, **options)
    for variable, draws in kept.items():
        np.testing.assert_array_equal(after[variable][:, :12], draws)
    return after, folder


@pytest.mark.parametrize("options", [{}, {"draws": 30}], ids=["finished", "extended"])
@pytest.mark.parametrize("name", ["void_return", "return_in_while_rng", "unused_density_check", "fused_loop"])
def test_a_spoiled_run_keeps_its_draws_and_says_so_from_then_on(name, options, tmp_path):
    fit, folder = resumed(name, tmp_path, **options)
    assert SPOILED in fit.warnings
    assert stanbounce.resume(folder, draws=40).warnings.count(SPOILED) == 1
    assert SPOILED in stanbounce.load(folder).warnings


def test_a_sound_run_is_not_blamed(tmp_path):
    assert SPOILED not in resumed("sound", tmp_path, draws=30)[0].warnings
