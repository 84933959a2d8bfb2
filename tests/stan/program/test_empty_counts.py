"""An empty array of integers has probability 1."""

import numpy as np
import pytest
from scipy import stats
from stan_programs import evaluate, load, named_outputs

from stanbounce.targets.stan import StanTarget

HEAD = """data { int N; array[N] int y; array[2, N] int rows; array[3] int seen; matrix[N, 1] X; }
parameters { real a; } transformed parameters { real rate = exp(a); }"""
DATA = {"N": 0, "seen": [2, 0, 5]}


@pytest.mark.parametrize(
    "statement",
    [
        "y ~ poisson(rate);",
        "y ~ poisson(rate) T[1, ];",
        "rows[2] ~ bernoulli_logit(a);",
        "seen[y] ~ poisson(rate);",
        "for (n in 2:N) seen[n] ~ poisson(rate);",
        "if (N == 0) y ~ poisson(rate); else a ~ normal(9, 1);",
        "1 ~ binomial_logit(y, a);",
        "y ~ poisson_log_glm(X, a, [a]');",
        "target += -poisson_lupmf(y | rate) + poisson_lccdf(y | rate) + log(poisson_cdf(y | rate));",
    ],
)
def test_it_adds_nothing_and_leaves_the_other_counts(statement):
    model = load(f"{HEAD} model {{ {statement} target += poisson_lpmf(seen | rate); }}", DATA)
    lp, gradient = evaluate(StanTarget(model).open(), [0.3])
    assert lp == pytest.approx(stats.poisson.logpmf(DATA["seen"], np.exp(0.3)).sum())
    assert gradient == pytest.approx([7 - 3 * np.exp(0.3)])


def test_in_generated_quantities():
    model = load(f"{HEAD} generated quantities {{ real l = 1 + poisson_lpmf(y | rate); }}", DATA)
    assert named_outputs(model, [0.3])["l"] == 1
