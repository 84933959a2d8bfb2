import numpy as np
import pytest
from scipy import stats
from stan_programs import load

Y, MU = np.array([0.3, 0.9, 2.0]), 0.7
FUNCTIONS = "functions { void prior_lp(vector y, real mu) { y ~ normal(mu, 1) T[0, 3]; } }"


def change(declaration, statement, functions=""):
    """In the log density, from another point to (Y, MU)."""
    code = f"{functions} parameters {{ {declaration}; real mu; }} model {{ {statement} }}"
    density = load(code)._loaded.instance.density
    return density(np.append(Y, MU))[0] - density(np.array([1, 1, 1, 0.1]))[0]


def expected(distribution):
    return distribution(MU).logpdf(Y).sum() - 3 * distribution(0.1).logpdf(1)


@pytest.mark.parametrize(
    ("declaration", "statement"),
    [
        ("vector[3] y", "y ~ normal(mu, 1) T[0, 3];"),
        ("row_vector[3] y", "if (1) {} else {} if (0) {{}} else y ~ normal(mu, 1) T[0, 3];"),
        ("array[3] real y", "y ~ normal(mu, {1, 1, 1}) T[0, 3];"),
        ("array[3] real y", "{y[1], y[2]} ~ normal(mu, 1) T[0, 3]; y[3] ~ normal(mu, 1) T[0, 3];"),
        ("vector[3] y", "y ~ normal(rep_array(mu, 3), 1) T[0, 3];"),
        ("vector[3] y", "y - mu ~ std_normal() T[-mu, 3 - mu];"),
        ("vector[3] y", "y - mu ~ normal({0, 0, 0}, 1) T[-mu, 3 - mu];"),
        ("vector[3] y", "prior_lp(y, mu);"),
    ],
)
def test_a_truncated_vector_of_parameters_keeps_its_normalising_term(declaration, statement):
    found = change(declaration, statement, FUNCTIONS if "prior_lp" in statement else "")
    assert found == pytest.approx(expected(lambda mu: stats.truncnorm(-mu, 3 - mu, mu)), abs=1e-10)


@pytest.mark.parametrize(("bounds", "lower", "upper"), [("0, ", 0, np.inf), (", 3", -np.inf, 3)])
def test_one_bound_on_a_density_of_the_programs_own(bounds, lower, upper):
    own = """functions {
      real f_lpdf(vector y, real mu) { return normal_lpdf(y | mu, 1); }
      real f_lcdf(real y, real mu) { return normal_lcdf(y | mu, 1); }
      real f_lccdf(real y, real mu) { return normal_lccdf(y | mu, 1); } }"""
    truth = expected(lambda mu: stats.truncnorm(lower - mu, upper - mu, mu))
    assert change("vector[3] y", f"y ~ f(mu) T[{bounds}];", own) == pytest.approx(truth)


@pytest.mark.parametrize("bounds", ["0.5, ", ", 1.5", "0.5, 3"])
def test_a_value_beyond_a_bound_has_no_density(bounds):
    assert change("vector[3] y", f"y ~ normal(mu, 1) T[{bounds}];") == -np.inf


def test_data_in_a_branch_that_a_parameter_chooses():
    code = "data { vector[3] y; } parameters { real mu; } model { if (mu > 0) y ~ normal(mu, 1) T[0, ]; }"
    density = load(code, {"y": Y})._loaded.instance.density
    low, high = (stats.truncnorm(-mu, np.inf, mu).logpdf(Y).sum() for mu in (0.1, MU))
    assert density([MU])[0] - density([0.1])[0] == pytest.approx(high - low)
