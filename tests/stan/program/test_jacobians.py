"""`jacobian +=`, wherever Stan allows it."""

import numpy as np
import pytest
from stan_programs import CASES, assert_moments, evaluate, load, named_outputs

import stanbounce
from stanbounce.targets.stan import StanTarget

FUNCTIONS = """functions {
  real positive_jacobian(real x) { jacobian += x; return exp(x); }
  void twice_jacobian(vector x) { for (n in 1:2) jacobian += log(positive_jacobian(x[n])); }
}"""


def test_jacobian_statement():
    fit = stanbounce.sample(CASES / "jacobian_statement" / "model.stan", seed=1)
    assert_moments(fit["b"], 3, np.sqrt(3))


@pytest.mark.parametrize(
    ("statement", "gradient"),
    [
        ("jacobian += w;", [1, 1]),
        ("jacobian += [w', 2 * w'];", [3, 3]),
        ("jacobian += {w[1], w[1]};", [2, 0]),
        ("if (w[1] > 0) jacobian += w[2]; else jacobian += w[1];", [0, 1]),
        ("real unused = positive_jacobian(w[1]);", [1, 0]),
        ("twice_jacobian(w);", [2, 2]),
        ("jacobian += w[1]; real b = lower_bound_jacobian(w[2], 0);", [1, 1]),
    ],
)
def test_each_form_adds_to_the_density(statement, gradient):
    blocks = f"parameters {{ vector[2] w; }} transformed parameters {{ real s = sum(w); {statement} }}"
    model, point = load(FUNCTIONS + blocks), [0.25, 2.0]
    found = evaluate(StanTarget(model).open(), point)
    assert found[0] == pytest.approx(np.dot(gradient, point)) and found[1] == pytest.approx(gradient)
    assert named_outputs(model, point)["s"] == 2.25


def test_two_transforms_in_a_program_without_functions():
    model = load("""parameters { real a, b; }
      transformed parameters { real s = lower_bound_jacobian(a, 0), t = upper_bound_jacobian(b, 0); }
      model { target += t - s; }""")
    assert evaluate(StanTarget(model).open(), [1, 2])[0] == pytest.approx(3 - np.e - np.e**2)
