"""Programs in the syntax that Stan has removed. examples/programs/upgrade_check.py checks many more."""

import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stan_programs import MODELS, assert_moments, evaluate, load, named_outputs, needs_cpp

import stanbounce
from stanbounce import Model, ModelError
from stanbounce.benchmark.suite.problems import from_program
from stanbounce.stan.program.removed_syntax import upgrade
from stanbounce.stan.program.tokens import Tokens
from stanbounce.targets.stan import StanTarget

OLD = """# A "quote, a /* and an #include missing.stan in a comment.
data { int N; real y[N]; }
parameters { real mu; }
transformed parameters { real twice; twice <- 2 * mu; }
model { increment_log_prob(normal_log(y, mu, 1)); }
"""
DATA = {"N": 4, "y": [1, 2, 3, 6]}

HEAD = "parameters { real x; vector[2] v; } model { real z = x; vector[2] w = v; array[2, 2] int k;"
STATEMENTS = {
    "real a[2, 3];": "array[2, 3] real a;",
    "matrix[2, 2] a[k[1, 1]];": "array[k[1, 1]] matrix[2, 2] a;",
    "int a[2] = {1, 2};": "array[2] int a = {1, 2};",
    "real a[if_else(1, 2, 3)];": "array[((1) ? 2 : 3)] real a;",
    "z<-1; w[1] <- -z; if (z<-1) z <- 2; else k[1][2] <- 3;": (
        "z = 1; w[1] = -z; if (z < -1) z = 2; else k[1][2] = 3;"
    ),
    "k[1] <- {z<-1, z<-2}; z <- z<-1;": "k[1] = {z < -1, z < -2}; z = z < -1;",
    "z <- z /# half\n 2;": "z = z / 2;",
    'print("a <- # b"); z <- get_lp();': 'print("a <- # b"); z = target();',
    "lp__ <- lp__ - z * z;": "target += 0 - z * z;",
    "z = multiply_log(fabs(z), binomial_coefficient_log(3, 2));": "z = lmultiply(abs(z), lchoose(3, 2));",
    "z = cov_exp_quad({1.0}, 1, 2)[1, 1];": "z = gp_exp_quad_cov({1.0}, 1, 2)[1, 1];",
    "1 ~ poisson_log(x); z = poisson_log(1, x) + poisson_log_log(1, x);": (
        "1 ~ poisson_log(x); z = poisson_lpmf(1 | x) + poisson_log_lpmf(1 | x);"
    ),
    "z = bernoulli_log(x > 0 || z > 0, fmin(x, 1));": "z = bernoulli_lpmf(x > 0 || z > 0 | fmin(x, 1));",
    "z = beta_log(x, 1, 2) + beta_binomial_log(1, 2, 3, 4) + std_normal_log(x);": (
        "z = beta_lpdf(x | 1, 2) + beta_binomial_lpmf(1 | 2, 3, 4) + std_normal_lpdf(x);"
    ),
    "z = normal_cdf_log(x, 0, 1) + normal_ccdf_log(x, 0, 1) + normal_cdf(x, 0, 1);": (
        "z = normal_lcdf(x | 0, 1) + normal_lccdf(x | 0, 1) + normal_cdf(x | 0, 1);"
    ),
}
PROGRAMS = {f"{HEAD} {old} }}": f"{HEAD} {new} }}" for old, new in STATEMENTS.items()} | {
    "parameters { vector<lower=(2 > 1), upper=3>[2]a[4]; }": (
        "parameters { array[4] vector<lower=(2 > 1), upper=3>[2] a; }"
    ),
    "functions { real[] f(data real[] a, int[ , ] b, vector[]c) { return a; } }": (
        "functions { array[] real f(data array[] real a, array[,] int b, array[] vector c) { return a; } }"
    ),
    """functions { real a_log(real y, real m) { return y; } real a_ccdf_log(real y, real m) { return y; }
    real b_log(int[] y) { return a_log(1, 2); } real safe_log(real y, real m) { return y; } }
    model { 1 ~ a(safe_log(1, 2)) T[0, ]; {1} ~ b(); }""": (
        """functions { real a_lpdf(real y, real m) { return y; } real a_lccdf(real y, real m) { return y; }
        real b_lpmf(array[] int y) { return a_lpdf(1 | 2); } real safe_log(real y, real m) { return y; } }
        model { 1 ~ a(safe_log(1, 2)) T[0, ]; {1} ~ b(); }"""
    ),
    "functions { real fabs(real x) { return x; } real a_lpdf(real y) { return y; } } "
    "model { fabs(1) ~ a_lpdf(); }": (
        "functions { real fabs(real x) { return x; } real a_lpdf(real y) { return y; } } "
        "model { fabs(1) ~ a(); }"
    ),
}


def words(code):
    return Tokens(code).words


@pytest.mark.parametrize("old", PROGRAMS, ids=range(len(PROGRAMS)))
def test_each_construct(old):
    assert words(upgrade(old)) == words(PROGRAMS[old])
    assert upgrade(PROGRAMS[old]) == PROGRAMS[old]


@given(st.lists(st.sampled_from(sorted({*words(" ".join(PROGRAMS)), "\n", "#", '"', "/*", "lower"}))))
def test_any_text_keeps_its_lines(pieces):
    code = " ".join(pieces)
    assert upgrade(code).count("\n") == code.count("\n")


@pytest.mark.parametrize("backend", ["stanli", pytest.param("cpp", marks=needs_cpp)])
def test_a_file_samples_untouched_with_one_line_said(backend, tmp_path, capfd):
    path = tmp_path / "old.stan"
    path.write_text(OLD)
    model = pickle.loads(pickle.dumps(Model(path, DATA, backend=backend)))
    fit = stanbounce.sample(model, seed=1, output=tmp_path / "out")
    assert_moments(fit["twice"], 6, 1)
    (line,) = (line for line in capfd.readouterr().err.splitlines() if "Compiling" not in line)
    assert re.match(r".*old\.stan uses syntax that Stan has removed", line)
    assert path.read_text() == OLD and not fit.warnings
    assert stanbounce.resume(tmp_path / "out", draws=1010).draws == 1010


def test_every_way_in_upgrades(tmp_path, capfd):
    path = tmp_path / "old.stan"
    path.write_text(OLD)
    path.with_suffix(".data.R").write_text("N <- 4\ny <- c(1, 2, 3, 6)")
    assert_moments(stanbounce.sample_many(path, [DATA, DATA], seed=1)[1]["mu"], 3, 0.5)
    assert capfd.readouterr().err.count("upgraded") == 1
    assert not from_program(path).fault
    assert_moments(stanbounce.sample(path, DATA, surrogate=path, seed=1)["mu"], 3, 0.5)
    assert stanbounce.compare(path, DATA, seed=1, draws=200).agree


def test_todays_syntax_is_left_alone(capfd):
    """This `normal_log` is an ordinary function, which the rules alone would take for the density."""
    code = "functions { real normal_log(real y) { return y; } } model { normal_log(1) ~ normal(0, 1); }"
    assert load(code).code == code != upgrade(code)
    assert capfd.readouterr().err == ""
    for path in MODELS.rglob("*.stan"):
        assert upgrade(path.read_text()) == path.read_text()


def test_errors_keep_the_files_line_numbers():
    code = "data {\nreal y[2, // rows\n3];\n}\nmodel {\nreal z[1]; z[1] <- nothing;\n}"
    with pytest.raises(ModelError, match=r"(?s)'model.stan', line 6:.*nothing"):
        load(code)


@pytest.mark.parametrize(
    "mistake",
    [
        "target += poisson_log(1 | 2);",
        "real a[2], b;",
        '\n#include"prior.stan"\n',
        "\n# include prior.stan\n",
    ],
)
def test_a_mistake_is_not_given_a_meaning(mistake, capfd):
    with pytest.raises(ModelError, match="error in"):
        load(f"model {{ {mistake} }}")
    assert capfd.readouterr().err == ""


def test_reals_as_truth_values():
    model = load("""transformed data { real half = 0.5; real zero = 0; } generated quantities {
      real a = 0; /* é */ if (half) a = 1; int b = !half + 2 * !zero;
      int c = zero ||
        half && 1; real d = 2; while (d - 0.5) d -= 0.5; int e = !zero && zero;
      int f = 0; if (1 || 0 ? zero : half) f += 1; if (!0 - 1.0) f += 2; if (!1 + half) f += 4; }""")
    assert list(named_outputs(model).values()) == [1, 2, 1, 0.5, 0, 4]


def test_functions_whose_names_stan_has_taken():
    code = """functions { real loglogistic_lpdf(real y, real a, real b) { return -y * a * b; }
      real log1p_exp(real x) { return 5 * x; } real log_jacobian(real x) { return 100 * x; } }
    parameters { real x; }
    model { x ~ loglogistic(1, 2);
      target += loglogistic_lupdf(x | 3, 4) + log1p_exp(x) + log_jacobian(x); }"""
    assert evaluate(StanTarget(load(code)).open(), [1])[0] == -2 - 12 + 5 + 100


def test_names_that_have_become_keywords(capfd):
    code = """data { real offset[2]; real lower; } parameters { real<lower=lower, upper=9> upper; }
    generated quantities { real array[2] = offset; real s = lower < upper; }"""
    model = load(code, {"offset": [1, 2], "lower": 1})
    assert "'offset' is now 'offset_'" in capfd.readouterr().err
    found = named_outputs(pickle.loads(pickle.dumps(model)), [0])
    assert found["upper_"] == 5 and found["s"] == 1
    np.testing.assert_array_equal(found["array_"], [1, 2])
