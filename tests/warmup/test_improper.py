"""`examples/benchmarks/improper.py` runs these for many seeds."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from stanbounce.run.api import sample_quietly
from stanbounce.warmup.chains import Chain
from stanbounce.warmup.impropriety import improper_note

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "benchmarks" / "improper.py"))
load, named = SCRIPT["load"], SCRIPT["named"]


@pytest.mark.parametrize("name", SCRIPT["IMPROPER"])
def test_an_improper_posterior_is_named_first(name):
    parameters, model, culprits = SCRIPT["IMPROPER"][name]
    assert named(load(parameters, model), [1], culprits) == 1


@pytest.mark.parametrize(
    ("name", "point"), [("separation", [3e6, np.inf]), ("collinear", np.array([-0.3, 1, -2]) * 1.1e11 + 0.4)]
)
def test_chains_at_the_limits_of_floating_point(name, point, monkeypatch):
    def from_there(target, pilot):
        return improper_note(
            target, replace(pilot, chains=[Chain(replace(pilot.states[0], point=np.array(point)))])
        )

    monkeypatch.setattr("stanbounce.warmup.freezing.improper_note", from_there)
    parameters, model, culprits = SCRIPT["IMPROPER"][name]
    assert named(load(parameters, model), [1], culprits) == 1


@pytest.mark.parametrize("name", SCRIPT["PROPER"])
def test_a_proper_one_that_resembles_it_is_not(name):
    assert named(load(*SCRIPT["PROPER"][name]), [1]) == 0


@pytest.mark.parametrize("options", [{"keep": "a"}, {"chains": 1}, {"metric": "diagonal"}, {"warmup": 200}])
def test_other_options_do_not_hide_it(options):
    (sentence,) = sample_quietly(load(*SCRIPT["IMPROPER"]["unused"][:2]), seed=1, **options).warnings
    assert sentence.startswith("The posterior is improper") and " b " in sentence


def test_a_refit_does_not_inherit_it():
    earlier = sample_quietly(load(*SCRIPT["IMPROPER"]["unused"][:2]), seed=1)
    assert sample_quietly(load(*SCRIPT["PROPER"]["wide"]), seed=1, tuning=earlier).warnings == []
