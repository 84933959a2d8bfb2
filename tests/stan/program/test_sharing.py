"""Programs that reuse a name, or move values within a variable, give the values that they state."""

import re

import numpy as np
import pytest

from stanbounce import Model, ModelError
from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.local_names import as_written, rename_locals

X = np.array([1.5, 2.0, 3.0])
# Statements on `u`, which starts as `X`, and what it then holds.
CASES = {
    "{ real k = x[3]; u[1] = k; } for (k in 1:2) u[3] += x[k] * k;": [3, 2, 8.5],
    "{ int k = 1; if (x[1] > 1) k = 3; u[1] = k; } for (k in 1:2) u[3] += x[k] * k;": [3, 2, 8.5],
    "{ real k = 0; while (k < x[2]) k += 1; u[1] = k; } for (k in 1:2) u[3] += x[k];": [2, 2, 6.5],
    "{ real e = x[3]; u[1] = e; } for (e in 1:2) if (e > 1) u[e] = 1.e-1; else u[3] = x[e];": [3, 0.1, 1.5],
    "if (x[1] > 2) u[2] = 0; else { real k = x[2]; u[1] = k; } { real k = exp(x[3]); u[3] = log(k); }": [
        2,
        2,
        3,
    ],
    "if (x[1] > 1) u[2:] = u[:2];": [1.5, 1.5, 2],
    "if (x[1] > 1) u[2:] = (to_vector(u[:2]));": [1.5, 1.5, 2],
    "if (x[1] > 1) u[2:] = p[1] - 1 ? u[:2] : x[2:];": [1.5, 1.5, 2],
    "if (x[1] > 1) u[p] = u;": [3, 1.5, 2],
    "if (x[1] > 1) { vector[3] old = u; u[p] = old; }": [3, 1.5, 2],
    "array[3] real a = to_array_1d(u); if (x[1] > 1) a[2:] = a[:2]; u = to_vector(a);": [1.5, 1.5, 2],
}


@pytest.mark.parametrize("statements", CASES)
def test_the_density_and_the_outputs_are_as_stated(statements):
    body = f"u = x; for (t in 1:1) {{ {statements} }}"
    code = f"""transformed data {{ array[3] int p = {{2, 3, 1}}; }} parameters {{ vector[3] x; }}
    model {{ vector[3] u; {body} target += [1, 10, 100] * u; }}
    generated quantities {{ vector[3] u; {body} }}"""
    library = Model.from_source(code, "{}", backend="stanli").bridgestan()
    assert library.log_density_gradient(X)[0] == pytest.approx(np.dot(CASES[statements], [1, 10, 100]))
    outputs = library.param_constrain(X, include_gq=True, rng=library.new_rng(1))
    np.testing.assert_allclose(outputs[3:], CASES[statements])


def test_every_local_has_its_own_name_and_nothing_else_is_renamed():
    code = """functions { real f(real a) { real b = a; return b; } }
    parameters { real x; } model { real T = 1.e-3, e; for (max in 1:2) x ~ normal(max(1, max), T) T[0, ]; }
    generated quantities { real e = 1; { vector[2] w; } }"""
    editor = Editor(code)
    rename_locals(editor)
    renamed = re.findall(r"(\w+?)_stanbounce_local_(\d+)", editor.edited())
    assert [name for name, _ in renamed] == ["a", "b", "a", "b", "T", "e", "max", "max", "T", "w"]
    assert len({number for _, number in renamed}) == 6 and as_written(editor.edited()) == code


def test_finding_what_was_refused_runs_no_loop_that_was_cut_short():
    code = """parameters { real x; matrix[2, 2] m; }
    model { int k = 1; while (k < 3 && x < 5) { target += sum(svd_U(m)); k += 1; } }"""
    with pytest.raises(ModelError, match="svd_U"):
        Model.from_source(code, "{}", backend="stanli")
