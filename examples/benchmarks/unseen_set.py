"""Writes six structured models with simulated data, for `stanbounce bench`. No default was tuned on them.

python examples/benchmarks/unseen_set.py FOLDER
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.special import expit

rng = np.random.default_rng(2026)


def growth_curves():
    group, time = np.repeat(np.arange(40), 6), np.tile(np.linspace(-1, 1, 6), 40)
    design = np.column_stack([time**0, time, time**2])
    effects = rng.multivariate_normal([5, 2, -1], [[1, 0.3, 0], [0.3, 0.4, -0.05], [0, -0.05, 0.1]], 40)
    program = """
    data { int N; int J; array[N] int person; matrix[N, 3] X; vector[N] y; }
    parameters {
      array[J] vector[3] raw; real<lower=0> noise; corr_matrix[3] R; vector[3] m; vector<lower=0>[3] s;
    }
    model {
      matrix[3, 3] root = diag_pre_multiply(s, cholesky_decompose(R));
      matrix[J, 3] b;
      for (j in 1:J) { raw[j] ~ std_normal(); b[j] = (m + root * raw[j])'; }
      R ~ lkj_corr(2); s ~ exponential(1); m ~ normal(0, 10); noise ~ exponential(1);
      y ~ normal(rows_dot_product(X, b[person]), noise);
    }"""
    return program, {
        "N": 240,
        "J": 40,
        "person": group + 1,
        "X": design,
        "y": rng.normal((design * effects[group]).sum(1), 0.5),
    }


def crossed_counts():
    site, year = rng.integers(30, size=400), rng.integers(10, size=400)
    mean = np.exp(1.5 + rng.normal(0, 0.6, 30)[site] + rng.normal(0, 0.2, 10)[year])
    program = """
    data { int N; array[N] int site; array[N] int year; array[N] int y; }
    parameters { vector[30] a; vector[10] b; real m; real<lower=0> va; real<lower=0> vb; real<lower=0> k; }
    model {
      a ~ normal(m, sqrt(va)); b ~ normal(0, sqrt(vb));
      va ~ inv_gamma(1, 0.1); vb ~ inv_gamma(1, 0.01); m ~ normal(0, 5); k ~ gamma(2, 0.1);
      y ~ neg_binomial_2_log(a[site] + b[year], k);
    }"""
    return program, {
        "N": 400,
        "site": site + 1,
        "year": year + 1,
        "y": rng.negative_binomial(8, 8 / (8 + mean)),
    }


def sparse_classifier():
    design = rng.standard_normal((200, 25))
    program = """
    data { matrix[200, 25] X; array[200] int y; }
    parameters { real<lower=0> global; vector<lower=0>[25] local; vector[25] u; real a; }
    model {
      vector[25] spread = global * local;
      u ~ std_normal(); local ~ student_t(3, 0, 1); global ~ normal(0, 0.2); a ~ normal(0, 3);
      y ~ bernoulli_logit_glm(X, a, u .* spread ./ sqrt(1 + square(spread) / 4));
    }"""
    return program, {"X": design, "y": rng.binomial(1, expit(design[:, :3] @ [1.5, -1, 0.6]))}


def penalised_spline():
    x = np.sort(rng.uniform(0, 1, 150))
    basis = np.exp(-0.5 * ((x[:, None] - np.linspace(0, 1, 25)) / 0.04) ** 2)
    program = """
    data { matrix[150, 25] B; vector[150] y; }
    parameters { vector[25] w; real log_rough; real log_noise; }
    model {
      w[1:2] ~ normal(0, 3);
      w[3:] ~ normal(2 * w[2:24] - w[:23], exp(log_rough));
      log_rough ~ normal(-2, 2); log_noise ~ normal(0, 2);
      y ~ normal(B * w, exp(log_noise));
    }"""
    return program, {"B": basis / basis.sum(1, keepdims=True), "y": rng.normal(np.sin(7 * x), 0.4)}


def local_trend():
    level = np.cumsum(np.cumsum(rng.normal(0, 0.03, 100)) + rng.normal(0, 0.2, 100))
    program = """
    data { int T; vector[T] y; }
    parameters { vector[T] level; vector[T] slope; vector<lower=0>[3] s; }
    model {
      level[1] ~ normal(0, 5); slope[1] ~ std_normal(); s ~ gamma(2, 4);
      level[2:] ~ normal(level[:T - 1] + slope[:T - 1], s[1]);
      slope[2:] ~ normal(slope[:T - 1], s[2]);
      y ~ normal(level, s[3]);
    }"""
    return program, {"T": 100, "y": rng.normal(level, 0.5)}


def robust_trials():
    study = np.repeat(np.arange(15), 4)
    true = 0.4 + 0.3 * rng.standard_t(4, 15)[study] + rng.normal(0, 0.15, 60)
    program = """
    data { array[60] int study; array[60] int y; }
    parameters { real m; real<lower=0> between; real<lower=0> within; vector[15] a; vector[60] e; }
    model {
      a ~ student_t(4, 0, 1); e ~ std_normal(); m ~ normal(0, 2); [between, within] ~ std_normal();
      y ~ binomial_logit(80, m + between * a[study] + within * e);
    }"""
    return program, {"study": study + 1, "y": rng.binomial(80, expit(true))}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for model in (
        growth_curves,
        crossed_counts,
        sparse_classifier,
        penalised_spline,
        local_trend,
        robust_trials,
    ):
        program, data = model()
        (folder / f"{model.__name__}.stan").write_text(program)
        (folder / f"{model.__name__}.json").write_text(json.dumps(data, default=np.ndarray.tolist))
        print(folder / f"{model.__name__}.stan")
