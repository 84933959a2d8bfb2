"""What stanli cannot run is refused with the construct, its line and the way out."""

import re

import pytest
from stan_programs import CASES, load, without_cpp

from stanbounce import Model, ModelError

# The line marked @ is the one to blame.
REFUSED = {
    "complex numbers": "parameters {\nreal x;\n@complex z;\n}",
    "tuples": "parameters { real x; }\ngenerated quantities {\nreal a = x;\n@tuple(real, int) t = (x, 1);\n}",
    "a parameter of this type": "parameters {\nreal x;\n@row_stochastic_matrix[2, 2] P;\nreal y;\n}",
    "a size, index or count that depends on a parameter": """parameters { real x; }
        model {
          int n = x > 0 ? 1 : 2;
          @vector[n] v = rep_vector(x, n);
          v ~ normal(0, 1);
        }""",
    "recursion": """functions { real f(real x) { return x > 5 ? x : f(x + 1); } }
        parameters { real x; } model {
          x ~ normal(0, 1);
          @f(x) ~ normal(0, 1);
        }""",
    "the function 'abs'": """functions {
          real harmless(real x) { return abs(x); }
          real spectrum(vector x) {
            @return sum(abs(fft(x)));
          }
        }
        parameters { vector[2] x; } model {
          target += -harmless(x[1]);
          target += -spectrum(x);
          target += -abs(x[2]);
        }""",
    "out of bounds for size 2": """parameters { vector[2] x; } model {
          x ~ normal(0, 1);
          for (n in 1:3) {
            @x[n] ~ normal(0, 1);
          }
        }""",
}


@pytest.fixture(autouse=True)
def _no_cpp(monkeypatch, tmp_path):
    without_cpp(monkeypatch, tmp_path)


@pytest.mark.parametrize("construct", REFUSED)
def test_a_refusal_names_the_construct_its_line_and_the_way_out(construct):
    before, _, after = REFUSED[construct].partition("@")
    with pytest.raises(ModelError) as caught:
        load(before + after, backend="auto")
    first, shown, advice = str(caught.value).split("`")
    assert construct in first and first.endswith(f"'model.stan', line {before.count(chr(10)) + 1}: ")
    assert len(shown) > 9 and shown in after.partition("\n")[0]
    assert "--backend cpp" in advice
    assert not re.search("unsupported|compile:|MIR|runtime|stanbounce_|SComplex|STuple", str(caught.value))


def test_a_condition_is_blamed_rather_than_its_body():
    code = "parameters { vector[2] x; } model {\nif (abs(fft(x))[1] > 1) {\ntarget += abs(x[1]);\n}\n}"
    with pytest.raises(ModelError, match=r"line 2: `(if \()?abs\(fft"):
        load(code)


def test_a_body_is_blamed_rather_than_its_condition():
    with pytest.raises(ModelError, match=r"\(index 3 is outside 1:2\).* line 21: `"):
        Model(CASES / "reject_fatal" / "model.stan", CASES / "reject_fatal" / "data_index.json")


def test_the_line_is_that_of_the_users_own_file(tmp_path):
    (tmp_path / "part.stan").write_text("real old[2];\n# A comment.\ncomplex z;\n")
    (tmp_path / "main.stan").write_text("parameters {\n#include part.stan\n}")
    with pytest.raises(ModelError, match=r"complex numbers, in '.*part\.stan', line 3"):
        Model(tmp_path / "main.stan")


def test_a_local_complex_number_is_not_computed_as_a_real():
    code = "parameters { real x; } generated quantities { real y; { complex z = x; y = abs(sqrt(-z)); } }"
    with pytest.raises(ModelError, match="complex numbers"):
        load(code)
