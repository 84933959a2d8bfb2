"""The short form of examples/calibration.py."""

import runpy
from pathlib import Path

import pytest

CALIBRATION = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "calibration.py"))


def p_value(model, simulations, prior_scale=1.0):
    return CALIBRATION["p_value"](CALIBRATION["ranks"](CALIBRATION[model], simulations, 1, prior_scale))


@pytest.mark.parametrize("model", ["hierarchical", "logistic", "slopes"])
def test_the_defaults_are_calibrated(model):
    assert p_value(model, 80) > 1e-3


def test_a_wrong_prior_is_noticed():
    assert p_value("logistic", 30, prior_scale=2.5) < 1e-3
