"""Writes six structured models with simulated data, for `stanbounce bench`. No default was tuned on them.

python examples/benchmarks/unseen_set.py FOLDER
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.special import expit, ndtr

rng = np.random.default_rng(1224)


def reading_times():
    reader, word = np.divmod(np.arange(30 * 16), 16)
    contrast = (reader + word) % 2 - 0.5
    by_reader, by_word = rng.normal(0, [0.25, 0.08], (30, 2)), rng.normal(0, [0.1, 0.04], (16, 2))
    effects = [6, 0.06] + by_reader[reader] + by_word[word]
    program = """
    data { int N; array[N] int reader; array[N] int word; vector[N] c; vector[N] ms; }
    parameters {
      real<lower=0> noise; vector[2] b;
      matrix[30, 2] zr; vector<lower=0>[2] sr; cholesky_factor_corr[2] Lr;
      matrix[16, 2] zw; vector<lower=0>[2] sw; cholesky_factor_corr[2] Lw;
    }
    model {
      matrix[N, 2] u = (zr * diag_pre_multiply(sr, Lr)')[reader] + (zw * diag_pre_multiply(sw, Lw)')[word];
      to_vector(zr) ~ std_normal(); to_vector(zw) ~ std_normal();
      Lr ~ lkj_corr_cholesky(2); Lw ~ lkj_corr_cholesky(2);
      sr ~ std_normal(); sw ~ std_normal(); noise ~ std_normal(); b ~ normal([6, 0]', 1.5);
      ms ~ lognormal(b[1] + u[:, 1] + (b[2] + u[:, 2]) .* c, noise);
    }"""
    times = rng.lognormal(effects[:, 0] + effects[:, 1] * contrast, 0.3)
    return program, {"N": 480, "reader": reader + 1, "word": word + 1, "c": contrast, "ms": times}


def weekly_cases():
    level = np.zeros(208)
    for t in range(1, 208):
        level[t] = 0.9 * level[t - 1] + rng.normal(0, 0.15)
    angle = 2 * np.pi * np.arange(208) / 52
    season = np.column_stack([np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)])
    mean = np.exp(3 + season @ [0.6, -0.3, 0.1, 0] + level)
    program = """
    data { int T; matrix[T, 4] S; array[T] int cases; }
    parameters {
      real m; vector[4] w; real<lower=0, upper=1> r; real<lower=0> s; vector[T] e; real<lower=0> o;
    }
    model {
      vector[T] level = s * e;
      level[1] /= sqrt(1 - r^2);
      for (t in 2:T) level[t] += r * level[t - 1];
      e ~ std_normal(); r ~ beta(4, 2); s ~ normal(0, 0.5); o ~ normal(0, 0.5);
      w ~ std_normal(); m ~ normal(0, 5);
      cases ~ neg_binomial_2_log(m + S * w + level, inv_square(o));
    }"""
    return program, {"T": 208, "S": season, "cases": rng.negative_binomial(20, 20 / (20 + mean))}


def shrunk_probit():
    design = rng.normal(size=(250, 30)) + 0.5 * rng.normal(size=(250, 1))
    program = """
    data { matrix[250, 30] X; array[250] int y; }
    parameters { vector<lower=0>[30] local; real<lower=0> overall; vector[30] raw; real m; }
    model {
      local ~ gamma(0.5, 0.5); overall ~ normal(0, 0.5); raw ~ std_normal(); m ~ normal(0, 2);
      y ~ bernoulli(Phi_approx(m + X * (overall * sqrt(local) .* raw)));
    }"""
    return program, {"X": design, "y": rng.binomial(1, ndtr(design[:, :4] @ [0.8, -0.6, 0.4, -0.3]))}


def two_smooths():
    inputs, frequencies = rng.uniform(-1, 1, (2, 300)), np.arange(1, 21) * np.pi / 3
    program = """
    data { array[2] matrix[300, 20] basis; vector[20] f; array[300] int y; }
    parameters { real m; array[2] vector[20] z; vector<lower=0>[2] height; vector<lower=0>[2] span; }
    model {
      vector[300] rate = rep_vector(m, 300);
      for (k in 1:2) {
        real pace = sqrt(3) / span[k];
        rate += basis[k] * (2 * height[k] * pace^1.5 * z[k] ./ (pace^2 + square(f)));
        z[k] ~ std_normal();
      }
      height ~ std_normal(); span ~ inv_gamma(4, 2); m ~ normal(0, 3);
      y ~ poisson_log(rate);
    }"""
    basis = np.sin((inputs[..., None] + 1.5) * frequencies) / np.sqrt(1.5)
    counts = rng.poisson(np.exp(1 + 0.7 * np.sin(4 * inputs[0]) + 0.5 * inputs[1] ** 2))
    return program, {"basis": basis, "f": frequencies, "y": counts}


def regions_by_year():
    grid = np.arange(49).reshape(7, 7)
    pairs = np.hstack([[grid[:, :-1].ravel(), grid[:, 1:].ravel()], [grid[:-1].ravel(), grid[1:].ravel()]])
    region, year = np.divmod(np.arange(49 * 8), 8)
    true = -1 + 0.4 * np.sin(region // 7 / 2) + rng.normal(0, 0.15, 49)[region] + 0.05 * year
    program = """
    data { array[2, 84] int pair; array[392] int region; array[392] int year; array[392] int y; }
    parameters {
      real m; vector[49] field; vector[7] steps; real<lower=0> s; real<lower=0, upper=1> l; real<lower=0> q;
    }
    transformed parameters { vector[8] trend = append_row(0, cumulative_sum(q * steps)); }
    model {
      target += -0.5 * dot_self(field[pair[1]] - field[pair[2]]) / s^2 - 48 * log(s);
      mean(field) ~ normal(0, 0.001);
      steps ~ std_normal(); s ~ std_normal(); q ~ normal(0, 0.5); m ~ normal(0, 3); l ~ beta(2, 50);
      y ~ binomial(40, l + (1 - l) * inv_logit(m + field[region] + trend[year]));
    }"""
    return program, {
        "pair": pairs + 1,
        "region": region + 1,
        "year": year + 1,
        "y": rng.binomial(40, expit(true)),
    }


def clinic_survival():
    country, clinic = np.repeat(np.arange(6), 6), rng.integers(36, size=500)
    frailty, treated = rng.normal(0, 0.3, 6)[country] + rng.normal(0, 0.3, 36), rng.integers(2, size=500)
    times = rng.weibull(1.4, 500) * np.exp((0.5 * treated - frailty[clinic]) / 1.4)
    program = """
    data {
      array[36] int country; array[500] int clinic; vector[500] treated; vector[500] t; vector[500] died;
    }
    parameters { vector[36] a; vector[6] c; real m; real b; real<lower=0> shape; vector<lower=0>[2] s; }
    model {
      vector[500] risk = a[clinic] + b * treated;
      a ~ normal(c[country], s[1]); c ~ normal(m, s[2]);
      s ~ student_t(3, 0, 1); shape ~ gamma(2, 1); m ~ normal(0, 3); b ~ normal(0, 2);
      target += dot_product(died, risk + log(shape) + (shape - 1) * log(t)) - sum(exp(risk + shape * log(t)));
    }"""
    data = {"country": country + 1, "clinic": clinic + 1, "treated": treated}
    return program, data | {"t": np.minimum(times, 1.5), "died": 1 * (times < 1.5)}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for model in (reading_times, weekly_cases, shrunk_probit, two_smooths, regions_by_year, clinic_survival):
        program, data = model()
        (folder / f"{model.__name__}.stan").write_text(program)
        (folder / f"{model.__name__}.json").write_text(json.dumps(data, default=np.ndarray.tolist))
        print(folder / f"{model.__name__}.stan")
