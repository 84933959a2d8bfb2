"""Random shapes, types and awkward numbers, through data, memory, Stan CSV and `load`."""

import tempfile

import numpy as np
import stanio
from fits import csv_values, made_up, variable
from hypothesis import given, settings
from hypothesis import strategies as st

import stanbounce
from stanbounce.results.shapes import integer_columns, label

AWKWARD = [0.0, -0.0, 3.0, 0.1, 5e-324, 1.7976931348623157e308, 1e16, 1e9 + 0.1, np.nan, np.inf, -np.inf]
SHAPES = st.lists(st.integers(0, 3), max_size=3)


@st.composite
def variables(draw, name, depth=2):
    kind = draw(st.sampled_from(["real", "int", "complex", "tuple"][: 4 if depth else 3]))
    count = draw(st.integers(2, 3)) if kind == "tuple" else 0
    fields = [draw(variables(str(i + 1), depth - 1)) for i in range(count)]
    return variable(name, draw(SHAPES)[: depth + 1], kind, "generated quantities", fields)


@st.composite
def random_fits(draw):
    names = draw(st.lists(st.sampled_from(["a", "lp", "real_", "x_1", "step_size"]), min_size=1, unique=True))
    declared = [draw(variables(name)) for name in names]
    integer = np.concatenate([integer_columns(v) for v in declared])
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = (draw(st.integers(1, 2)), draw(st.integers(1, 3)), len(integer))
    reals = np.where(rng.random(shape) < 0.3, rng.choice(AWKWARD, shape), rng.standard_cauchy(shape) ** 7)
    return made_up(np.where(integer, rng.integers(-(2**31), 2**31, shape), reals), declared)


def look_up(fit, column):
    """The values of a column such as `a.2:1.3.imag`, by following its name into the fit's arrays."""
    array = fit
    for part in column.split(":"):
        name, *steps = part.split(".")
        array = array[name]
        for step in steps:
            array = array[:, :, int(step) - 1] if step.isdigit() else getattr(array, step)
    return array


@settings(max_examples=60, deadline=None, derandomize=True)
@given(random_fits())
def test_nothing_is_dropped_moved_rounded_or_retyped(fit):
    names, values = fit.columns()
    with tempfile.TemporaryDirectory() as folder:
        fit.save(folder)
        loaded, written = stanbounce.load(folder), csv_values(folder, fit.chains)
    assert written.tobytes() == values.tobytes()
    assert loaded.variables == fit.variables
    integer = np.concatenate([integer_columns(v) for v in fit.variables])
    for number, name in enumerate(names):
        np.testing.assert_array_equal(look_up(loaded, name), values[..., number])
        assert look_up(loaded, name).dtype == (np.int64 if integer[number] else np.float64)
    for declared in fit.variables:
        assert loaded[declared.name].shape == (fit.chains, fit.draws, *declared.shape)


def test_tuples_and_complex_numbers_are_laid_out_as_stanio_reads_them():
    pair = variable("pair", [2, 3], "tuple", fields=[variable("1"), variable("2", [2], "complex")])
    fit = made_up(np.random.default_rng(0).normal(size=(2, 3, 42)), [pair, variable("z", [2, 3], "complex")])
    names, values = fit.columns()
    theirs = stanio.stan_variables(stanio.parse_header(",".join(names)), values, object=False)
    for name in fit:
        np.testing.assert_array_equal(fit[name], theirs[name], strict=True)
    assert label(names[-13]) == "pair[2,3].2[2].imag"


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 3), max_size=3), st.sampled_from(["int", "real"]))
def test_data_of_any_shape_come_back_through_a_program(shape, kind):
    declared = f"array{shape} {kind}" if shape else kind
    code = f"data {{ {declared} given; }} generated quantities {{ {declared} copied = given; }}"
    data = (1000 * np.random.default_rng(0).normal(size=shape)).astype(int if kind == "int" else float)
    with tempfile.TemporaryDirectory() as folder:
        stanbounce.sample(
            stanbounce.Model.from_source(code, {"given": data}), chains=1, draws=2, output=folder
        )
        np.testing.assert_array_equal(stanbounce.load(folder)["copied"][0, 1], data, strict=True)
        np.testing.assert_array_equal(csv_values(folder, 1)[0, 1], np.ravel(data, order="F"))
