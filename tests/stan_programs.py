"""Shared by the tests of loading: small programs, and calls into a handle as compiled code makes them."""

import ctypes
from pathlib import Path

import numpy as np
import pytest

from stanbounce import Model
from stanbounce.targets.base import Failure
from stanbounce.targets.stan import StanTarget

CASES = Path(__file__).parent / "cases"
MODELS = Path(__file__).parents[1] / "stan_models"

needs_cpp = pytest.mark.needs_cpp  # conftest.py hides the toolchain from every other test.

_POINTER = ctypes.c_void_p
_Density = ctypes.CFUNCTYPE(ctypes.c_int, _POINTER, ctypes.c_bool, ctypes.c_bool, *[_POINTER] * 4)
_OnFailure = ctypes.CFUNCTYPE(ctypes.c_int, _POINTER)


def load(code, data=None, backend="stanli"):
    return Model.from_source(code, data, backend=backend)


def evaluate(handle, point):
    """The log density and its gradient, or the `Failure`."""
    point, lp, message = np.array(point, float), ctypes.c_double(), _POINTER()
    gradient, native = np.empty_like(point), handle.native
    arguments = point.ctypes.data, ctypes.byref(lp), gradient.ctypes.data, ctypes.byref(message)
    if _Density(native.function)(native.model, True, True, *arguments):
        return Failure(_OnFailure(native.on_failure)(message))
    return lp.value, gradient


def all_columns(model):
    return np.arange(sum(variable.n_columns for variable in model.variables))


def outputs(model, points, seed=1):
    return StanTarget(model).open().outputs(np.array(points, float), all_columns(model), seed, 0)


def named_outputs(model, point=()):
    """One draw of a model without tuples or complex numbers, in the declared shapes."""
    row = outputs(model, [point]).values[0]
    parts = np.split(row, np.cumsum([variable.n_columns for variable in model.variables]))
    return {v.name: part.reshape(v.shape, order="F") for v, part in zip(model.variables, parts, strict=False)}


def without_cpp(monkeypatch, folder):
    """Hide the toolchain. A folder that is named but empty also rules out a download."""
    monkeypatch.setenv("BRIDGESTAN", str(folder))
    monkeypatch.setenv("CMDSTAN", str(folder))


def assert_moments(draws, mean, sd):
    """Means and variances of (chain, draw, ...) draws are within 4.5 Monte Carlo errors of the truth."""
    from stanbounce.results.diagnostics import mcse_mean

    standard = ((draws - np.asarray(mean)) / np.asarray(sd)).reshape(*draws.shape[:2], -1)
    for centred in (standard, standard**2 - 1):
        error = mcse_mean(centred)
        assert (error < 0.25).all()
        assert (np.abs(centred.mean(axis=(0, 1))) < 4.5 * error).all()
