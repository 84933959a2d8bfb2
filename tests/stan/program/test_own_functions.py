import pytest
from stan_programs import evaluate, load, named_outputs

from stanbounce.targets.stan import StanTarget


def test_a_random_argument_is_drawn_once():
    model = load("""functions { vector twice(real x) { vector[2] v; for (k in 1:2) v[k] = x; return v; }
            real gap(vector v) { return v[1] - v[2]; } }
        transformed data { real early = gap(twice(normal_rng(0, 1))); }
        generated quantities { vector[2] pair = twice(1 + normal_rng(0, 1)); real first = early; }""")
    found = named_outputs(model)
    assert found["pair"][0] == found["pair"][1] != 1 and found["first"] == 0


def test_a_decomposition_of_a_local_matrix_may_be_an_argument():
    model = load("""functions { real f(matrix m) { vector[rows(m)] v = diagonal(m); return sum(v); } }
        parameters { real s; }
        generated quantities { real y;
          { matrix[2, 2] S = [[1, s], [s, 1]]; y = f(cholesky_decompose(S)); } }""")
    assert named_outputs(model, [0.6])["y"] == pytest.approx(1.8)


@pytest.mark.parametrize("name", ["T", "beta", "made", "p"])
@pytest.mark.parametrize("overload", ["", "real f(vector a) { return 1; }"])
def test_a_local_may_be_named_like_a_variable_of_the_program(name, overload):
    model = load(
        f"""functions {{ {overload}
          vector f(int n) {{ vector[n] {name}; for (i in 1:n) {name}[i] = i * beta(1, 1); return {name}; }}
          void cut_lp(real x) {{ x ~ uniform(0, 2) T[0, 2]; }} }}
        data {{ vector[3] T, beta; }}
        transformed data {{ vector[3] made = T; real early = sum(f(2)); }}
        parameters {{ vector[3] p; }} model {{ target += sum(f(2)) * p[1]; cut_lp(p[2]); }}
        generated quantities {{ real first = early, last = sum(f(2)); }}""",
        {"T": [10, 20, 30], "beta": [10, 20, 30]},
    )
    found = named_outputs(model, [1, 1, 1])
    assert found["first"] == found["last"] == evaluate(StanTarget(model).open(), [1, 1, 1])[1][0] == 3
