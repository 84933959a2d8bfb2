import numpy as np
import pytest
from scipy import stats
from stan_programs import CASES, all_columns, evaluate, load, outputs

from stanbounce import Model, SamplingError
from stanbounce.stan.backends.failures import Classifier
from stanbounce.stan.program.reader import Outline
from stanbounce.targets import stan_calls
from stanbounce.targets.base import Failure, HaltedError
from stanbounce.targets.stan import StanTarget

RANDOM = "parameters { real x; } generated quantities { real u = uniform_rng(0, 1), z = normal_rng(x, 1); }"


def guarded(statement):
    return f"""functions {{ void check(real x) {{ if (x > 2.5) fatal_error("deep"); }} }}
    transformed data {{ vector[2] v = [1, 2]'; }} parameters {{ real x; }}
    model {{ x ~ std_normal();
      if (x > 2) {{ {statement} }}
      if (x > 9) reject("structured index out of range");
    }}"""


@pytest.mark.parametrize(
    ("statement", "text"),
    [
        ('reject("index ", x, " out of range; sizes must match ", v);', "out of range.*line 4"),
        ('reject("fatal_error: not really");', "not really"),
        ("reject(x, v);", r"3\[1,2\]"),
        ("1 ~ normal(0, -x);", "must be positive"),
        ("v ~ multi_normal(v, rep_matrix(x, 2, 2));", "positive definite"),
        ("target += lambert_wm1(x);", "out of range"),
    ],
)
def test_rejections_trim_the_support_whatever_they_say(statement, text):
    handle = StanTarget(load(guarded(statement))).open()
    assert evaluate(handle, [3]) is Failure.REJECTED
    assert handle.fatal_error is None
    with pytest.raises(ValueError, match=text):
        raise ValueError(handle.last_rejection)
    assert evaluate(handle, [1])[0] == -0.5


@pytest.mark.parametrize(
    ("statement", "text"),
    [
        ('fatal_error("x is ", x, ", but must be small");', "x is 3, but must be small.*line 4"),
        ("check(x);", "deep.*line 1"),
        ("target += v[x > 2.5 ? 3 : 1];", "out of range"),
        ("v ~ normal([x, x, x]', 1);", "same size"),
    ],
)
def test_bad_indices_sizes_and_fatal_errors_stop_the_run(statement, text):
    handle = StanTarget(load(guarded(statement))).open()
    assert evaluate(handle, [3]) is Failure.FATAL
    with pytest.raises(SamplingError, match=text):
        raise handle.fatal_error


@pytest.mark.parametrize(
    ("text", "fatal"),
    [
        ("stop at 1e+03", True),
        ("out of range: [1,2]", False),
        ("add: Rows of m1 (2) and rows of m2 (3) must match in size", True),
        ("vector[uni] indexing: accessing element out of range. index 3 out of range", True),
        ("normal_lpdf: Scale parameter is 0, but must be positive!", False),
    ],
)
def test_messages_of_a_library_whose_lines_are_unknown(text, fatal):
    outline = Outline('model { fatal_error("stop at ", x); reject("out of range: ", v); }')
    message = (
        f"log_density_gradient() failed with exception: Exception: {text} (in 'm.stan', line 7, column 2)"
    )
    assert Classifier(outline, None).is_fatal(message) is fatal


@pytest.mark.parametrize(
    ("text", "fatal"),
    [
        ("stanli MIR check: y is not a valid simplex. sum(y) = 6, but should be 1", False),
        ("CVode(cvodes_mem, t_final, nv_state_, &t_init, CV_NORMAL) failed with error flag -4", False),
        ("ode_rk45: Failed to integrate to next output time (10) in less than max_num_steps steps", False),
        ("integer division by zero", False),
        ("coupled RK state has unexpected size", True),
    ],
)
def test_a_message_from_stanli_that_is_not_known_to_be_a_rejection_stops_the_run(text, fatal):
    assert load(RANDOM)._loaded.classifier.is_fatal(text) is fatal


def test_every_message_is_freed(monkeypatch):
    model = load(guarded("reject(x);"))
    calls, freed = model._loaded.build.library.call, []
    free = calls["free_error_msg"]
    monkeypatch.setitem(calls, "free_error_msg", lambda message: freed.append(free(message)))
    handle = StanTarget(model).open()
    for _ in range(10):
        evaluate(handle, [3])
    assert len(freed) == 10


def test_open_handles_are_distinct_and_dropped_ones_are_reused():
    target = StanTarget(load(RANDOM))
    first, second = target.open(), target.open()
    address = second._instance.pointer
    assert first._instance.pointer != address
    second.halt[0] = 1
    del second
    third = target.open()
    assert (third._instance.pointer, third.halt[0]) == (address, 0)


@pytest.mark.parametrize("reseeding", [stan_calls.OVERWRITE_STATE, stan_calls.CONSTRUCT])
def test_random_outputs_are_independent_and_do_not_depend_on_the_cuts(reseeding, monkeypatch):
    if reseeding == stan_calls.CONSTRUCT:
        monkeypatch.setattr(stan_calls, "generator_state", lambda *_: None)
    model, points = load(RANDOM), np.zeros((10_000, 1))
    handle = StanTarget(model).open()
    assert handle._writer.reseeding == reseeding
    whole = outputs(model, points, seed=2**70).values
    later = handle.outputs(points[:50], np.array([2, 1]), 2**70, 777).values
    np.testing.assert_array_equal(later, whole[777:827, [2, 1]])
    other = outputs(model, points, seed=2**70 + 1).values
    uniform, normal = whole[:, 1], whole[:, 2]
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    assert stats.kstest(normal, "norm").pvalue > 1e-4
    correlations = np.corrcoef([uniform[1:], uniform[:-1], normal[1:], other[1:, 1], other[:-1, 1]])
    assert np.abs(correlations - np.eye(5)).max() < 4.5 / np.sqrt(len(points))


def test_failed_generated_quantities_are_nan_and_the_rest_is_kept():
    result = outputs(Model(CASES / "gq_throws" / "model.stan"), [[0], [2], [0], [3], [3]])
    load_, spare, before, alarms = result.values.T
    np.testing.assert_allclose(load_, 1 / (1 + np.exp([0, -2, 0, -3, -3])))
    np.testing.assert_allclose(spare, 1 - load_)
    assert np.isnan(before).tolist() == np.isnan(alarms).tolist() == [False, True, False, True, True]
    assert result.n_failed == 3
    assert result.failure.startswith("overloaded at 0.88")


def test_the_shortcut_changes_no_value_and_no_failure(monkeypatch, capfd):
    monkeypatch.setattr("stanbounce.stan.loaded_model._SHORTCUT_SECONDS", np.inf)
    model = load("""transformed data { real c = normal_rng(0, 1); }
        parameters { array[2] vector<lower=0>[3] a; simplex[3] s; }
        transformed parameters { matrix[3, 2] m = append_col(a[1] + c, a[2] .* s); }
        generated quantities { array[2] row_vector[2] r = {m[1], m[3]};
          real<upper=0.4> first = s[1]; int k = 2; }""")
    assert StanTarget(model).open()._writer.shortcut_model
    points = np.random.default_rng(1).normal(size=(200, model.dimension))
    quick = outputs(model, points)
    model._loaded.shortcuts = None
    plain = outputs(model, points)
    np.testing.assert_array_equal(quick.values, plain.values)
    assert quick[1:] == plain[1:] and 0 < quick.n_failed < 200
    assert capfd.readouterr() == ("", "")


def test_a_shortcut_that_disagrees_with_bridgestan_is_given_up(monkeypatch):
    monkeypatch.setattr("stanbounce.stan.loaded_model._SHORTCUT_SECONDS", np.inf)
    code = "data { real c; } parameters { real x; } generated quantities { real y = x + c; }"
    model = load(code, {"c": 1})
    model._loaded.shortcuts = load(code, {"c": 2})._loaded.shortcuts
    assert outputs(model, [[0], [1]]).values.tolist() == [[0, 1], [1, 2]]
    assert model._loaded.shortcuts is None


def test_a_transformed_parameter_that_breaks_its_bound_leaves_the_parameters():
    model = load("""parameters { real<lower=0> x; } transformed parameters { real<upper=2> y = x; }
        generated quantities { real<upper=1.5> z = y; }""")
    result = outputs(model, np.log([[3.0], [1.0], [1.75]]))
    np.testing.assert_allclose(result.values, [[3, np.nan, np.nan], [1, 1, 1], [1.75, 1.75, np.nan]])
    assert result.n_failed == 2 and "y is 3" in result.failure


def test_generated_quantities_that_are_not_kept_are_not_run():
    handle = StanTarget(Model(CASES / "gq_throws" / "model.stan")).open()
    assert handle.outputs(np.array([[3.0]]), np.array([1]), 1, 0).n_failed == 0


@pytest.mark.parametrize("statement", ['if (x > 2) fatal_error("no");', "y = {1.0, 2.0}[x > 2 ? 3 : 1];"])
def test_fatal_errors_in_generated_quantities_stop_the_run(statement):
    model = load(f"parameters {{ real x; }} generated quantities {{ real y = 1; {statement} }}")
    assert outputs(model, [[0]]).values.tolist() == [[0, 1]]
    with pytest.raises(SamplingError):
        outputs(model, [[3]])


def test_outputs_stop_when_halted():
    model = load(RANDOM)
    handle = StanTarget(model).open()
    handle.halt[0] = 1
    with pytest.raises(HaltedError):
        handle.outputs(np.zeros((2, 1)), all_columns(model), 1, 0)


def test_outputs_go_into_the_rows_that_are_offered_and_nowhere_else():
    model = Model(CASES / "gq_throws" / "model.stan")
    points, handle = np.array([[0.0], [2], [0], [3], [3]]), StanTarget(model).open()
    columns = np.arange(sum(variable.n_columns for variable in model.variables))
    expected, table = handle.outputs(points, columns, 1, 0), np.full((5, 3, 2 + len(columns)), -7.0)
    found = handle.outputs(points, columns, 1, 0, table[:, 1, 2:])
    assert np.shares_memory(found.values, table) and found.n_failed == expected.n_failed > 0
    np.testing.assert_array_equal(table[:, 1, 2:], expected.values)
    assert np.count_nonzero(table != -7) == expected.values.size
    scattered = np.zeros((len(columns), 5)).T  # Its rows are not in one piece.
    np.testing.assert_array_equal(handle.outputs(points, columns, 1, 0, scattered).values, expected.values)
