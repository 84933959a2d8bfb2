"""Writes programs of five hard kinds with simulated data, for `stanbounce bench`.

python examples/benchmarks/hard_kinds.py FOLDER
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.special import expit


def wide(rng, parameters, prior):
    design = rng.normal(size=(100, 200)) + 0.5 * rng.normal(size=(100, 1))
    program = f"""
    data {{ matrix[100, 200] X; vector[100] y; }}
    parameters {{ real alpha; real<lower=0> sigma; {parameters} }}
    model {{
      {prior}
      alpha ~ normal(0, 5); sigma ~ exponential(0.5);
      y ~ normal(alpha + X * beta, sigma);
    }}"""
    return program, {"X": design, "y": rng.normal(1 + design[:, :6] @ [3, -2, 1.5, 1, -1, 0.5])}


def wide_gaussian(rng):
    return wide(rng, "vector[200] beta;", "beta ~ normal(0, 2.5);")


def wide_laplace(rng):
    return wide(
        rng, "vector[200] beta; real<lower=0> tau;", "beta ~ double_exponential(0, tau); tau ~ normal(0, 1);"
    )


def wide_horseshoe(rng):
    return wide(
        rng,
        "vector[200] z; vector<lower=0>[200] lambda; real<lower=0> tau;",
        """vector[200] beta = tau * z .* lambda;
      z ~ std_normal(); lambda ~ cauchy(0, 1); tau ~ cauchy(0, 0.1);""",
    )


def counts_by_gene(rng):
    gene = np.repeat(np.arange(150), 4)
    level, spread = rng.normal(2, 1.2, 150), np.exp(rng.normal(-1, 0.5, 150))
    program = """
    data { array[600] int gene; array[600] int reads; }
    parameters {
      real m; real<lower=0> s; vector[150] level; real a; real<lower=0> b; vector[150] log_spread;
      vector[600] noise;
    }
    model {
      m ~ normal(0, 5); s ~ normal(0, 2); a ~ normal(-1, 1); b ~ normal(0, 1);
      level ~ normal(m, s); log_spread ~ normal(a, b); noise ~ std_normal();
      reads ~ poisson_log(level[gene] + exp(log_spread[gene]) .* noise);
    }"""
    return program, {"gene": gene + 1, "reads": rng.poisson(np.exp(rng.normal(level[gene], spread[gene])))}


def counts_by_clinic(rng):
    exposure = np.exp(rng.normal(3, 1.2, 300))
    rate = np.exp(-1 + 0.3 * rng.standard_t(3, 300))
    program = """
    data { vector[300] exposure; array[300] int cases; }
    parameters { real m; real<lower=0> tau; vector<lower=0>[300] own; vector[300] effect; }
    model {
      m ~ normal(0, 3); tau ~ normal(0, 1); own ~ exponential(1); effect ~ normal(0, own);
      cases ~ poisson_log(log(exposure) + m + tau * effect);
    }"""
    return program, {"exposure": exposure, "cases": rng.poisson(exposure * rate)}


def guessing(rng, people, items, bound, prior):
    person, item = np.divmod(np.arange(people * items), items)
    slope, hardness = rng.normal(1.1, 0.6, items), rng.normal(0, 1, items)
    right = 0.2 + 0.8 * expit(slope[item] * (rng.normal(size=people)[person] - hardness[item]))
    program = f"""
    data {{ int N; int P; int I; array[N] int person; array[N] int item; array[N] int y; }}
    parameters {{
      vector[P] ability; vector{bound}[I] slope; vector[I] hardness; vector<lower=0, upper=1>[I] guess;
      real mean_hardness; real<lower=0> sd_hardness;
    }}
    model {{
      ability ~ std_normal(); slope ~ {prior}; guess ~ beta(5, 17);
      hardness ~ normal(mean_hardness, sd_hardness); mean_hardness ~ normal(0, 2);
      sd_hardness ~ lognormal(0, 0.5);
      y ~ bernoulli(guess[item]
                    + (1 - guess[item]) .* inv_logit(slope[item] .* (ability[person] - hardness[item])));
    }}"""
    sizes = {"N": len(item), "P": people, "I": items}
    return program, sizes | {"person": person + 1, "item": item + 1, "y": rng.binomial(1, right)}


def items_positive(rng):
    return guessing(rng, 60, 20, "<lower=0>", "lognormal(0, 1)")


def items_signed(rng):
    return guessing(rng, 40, 25, "", "normal(1, 1)")


def items_extreme(rng):
    """An item that nearly all pass is easy, or is hard and has a negative slope."""
    person, item = np.divmod(np.arange(25 * 40), 40)
    slope, hardness = rng.normal(1.1, 0.8, 40), rng.normal(0, 2, 40)
    right = 0.2 + 0.8 * expit(slope[item] * (rng.normal(size=25)[person] - hardness[item]))
    program = """
    data { array[1000] int person; array[1000] int item; array[1000] int y; }
    parameters {
      vector[25] ability; vector[40] slope; vector[40] hardness; vector<lower=0, upper=1>[40] guess;
      vector[2] m; vector<lower=0>[2] s;
    }
    model {
      m[1] ~ normal(1, 0.5); m[2] ~ normal(0, 2); s ~ lognormal(0, [0.5, 0.7]);
      ability ~ std_normal(); slope ~ normal(m[1], s[1]); hardness ~ normal(m[2], s[2]); guess ~ beta(5, 17);
      y ~ bernoulli(guess[item]
                    + (1 - guess[item]) .* inv_logit(slope[item] .* (ability[person] - hardness[item])));
    }"""
    return program, {"person": person + 1, "item": item + 1, "y": rng.binomial(1, right)}


def ridge_exponentials(rng):
    time = np.linspace(0.1, 6, 40)
    program = """
    data { vector[40] t; vector[40] y; }
    parameters { vector<lower=0>[2] size; positive_ordered[2] rate; real<lower=0> sigma; }
    model {
      size ~ lognormal(0, 1); rate ~ lognormal(0, 1); sigma ~ normal(0, 1);
      y ~ normal(size[1] * exp(-rate[1] * t) + size[2] * exp(-rate[2] * t), sigma);
    }"""
    return program, {"t": time, "y": rng.normal(np.exp(-0.5 * time) + 2 * np.exp(-1.4 * time), 0.03)}


def ridge_saturation(rng):
    dose = np.repeat(np.geomspace(0.1, 6, 8), 4)
    program = """
    data { vector[32] dose; vector[32] y; }
    parameters { real base; real<lower=0> top; real<lower=0> half; real<lower=0> hill; real<lower=0> sigma; }
    model {
      base ~ normal(0, 10); top ~ normal(0, 100); half ~ lognormal(2, 2); hill ~ lognormal(0, 0.7);
      sigma ~ normal(0, 5);
      y ~ normal(base + top * inv_logit(hill * log(dose / half)), sigma);
    }"""
    return program, {"dose": dose, "y": rng.normal(2 + 30 * expit(1.2 * np.log(dose / 8)), 0.5)}


def mixture_lapses(rng):
    subject = np.repeat(np.arange(20), 25)
    slow = rng.random(500) < expit(rng.normal(-1, 0.7, 20))[subject]
    program = """
    data { array[500] int subject; vector[500] time; }
    parameters {
      real m; real<lower=0> delay; real odds; vector<lower=0>[2] tau; vector[20] u; vector[20] v;
      vector<lower=0>[2] sigma;
    }
    model {
      vector[500] quick = m + tau[1] * u[subject];
      vector[500] share = inv_logit(odds + tau[2] * v[subject]);
      m ~ normal(6, 1); delay ~ normal(0, 1); odds ~ normal(0, 1.5); tau ~ normal(0, 1); sigma ~ normal(0, 1);
      u ~ std_normal(); v ~ std_normal();
      for (n in 1:500)
        target += log_mix(share[n], lognormal_lpdf(time[n] | quick[n] + delay, sigma[2]),
                          lognormal_lpdf(time[n] | quick[n], sigma[1]));
    }"""
    centre = 5.8 + rng.normal(0, 0.2, 20)[subject] + 0.5 * slow
    return program, {"subject": subject + 1, "time": rng.lognormal(centre, np.where(slow, 0.45, 0.2))}


def mixture_race(rng):
    subject = np.repeat(np.arange(16), 25)
    finish = rng.lognormal([-0.7, -0.3] + rng.normal(0, 0.25, (16, 2))[subject], 0.5)
    time = finish.min(1) + rng.uniform(0.15, 0.3, 16)[subject]
    program = """
    data { array[400] int subject; array[400] int winner; vector[400] time; vector[16] least; }
    parameters {
      vector[2] m; vector<lower=0>[2] tau; matrix[16, 2] u; real<lower=0> sigma;
      real shift; real<lower=0> shift_sd; vector[16] w;
    }
    model {
      matrix[16, 2] speed = rep_matrix(m', 16) + diag_post_multiply(u, tau);
      vector[400] left = time - (least .* inv_logit(shift + shift_sd * w))[subject];
      vector[400] won; vector[400] lost;
      for (n in 1:400) { won[n] = speed[subject[n], winner[n]]; lost[n] = speed[subject[n], 3 - winner[n]]; }
      m ~ normal(0, 1); tau ~ normal(0, 0.5); sigma ~ normal(0, 1); shift ~ normal(0, 1.5);
      shift_sd ~ normal(0, 1); to_vector(u) ~ std_normal(); w ~ std_normal();
      left ~ lognormal(won, sigma);
      target += lognormal_lccdf(left | lost, sigma);
    }"""
    data = {"subject": subject + 1, "winner": finish.argmin(1) + 1, "time": time}
    return program, data | {"least": time.reshape(16, 25).min(1)}


MODELS = (
    *(wide_gaussian, wide_laplace, wide_horseshoe, counts_by_gene, counts_by_clinic),
    *(items_positive, items_signed, ridge_exponentials, ridge_saturation, mixture_lapses, mixture_race),
    items_extreme,
)

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for seed, model in enumerate(MODELS):
        program, data = model(np.random.default_rng(seed))
        (folder / f"{model.__name__}.stan").write_text(program)
        (folder / f"{model.__name__}.json").write_text(json.dumps(data, default=np.ndarray.tolist))
        print(folder / f"{model.__name__}.stan")
