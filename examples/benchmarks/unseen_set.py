"""Writes six structured models with simulated data, for `stanbounce bench`.

python examples/benchmarks/unseen_set.py FOLDER
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.special import expit

rng = np.random.default_rng(2412)


def pupil_growth():
    pupil, year = np.divmod(np.arange(90 * 5), 5)
    school = np.repeat(np.arange(15), 6)
    lines = [50, 3] + rng.normal(0, [4, 0.6], (15, 2))[school] + rng.normal(0, [6, 1], (90, 2))
    program = """
    data { array[90] int school; array[450] int pupil; vector[450] year; vector[450] score; }
    parameters {
      row_vector[2] mean_line; matrix[15, 2] raw; vector<lower=0>[2] between;
      array[90] row_vector[2] line; vector<lower=0>[2] within; cholesky_factor_corr[2] L; real<lower=0> noise;
    }
    model {
      matrix[15, 2] of_school = rep_matrix(mean_line, 15) + diag_post_multiply(raw, between);
      array[90] row_vector[2] expected;
      for (p in 1:90) expected[p] = of_school[school[p]];
      line ~ multi_normal_cholesky(expected, diag_pre_multiply(within, L));
      to_vector(raw) ~ std_normal(); L ~ lkj_corr_cholesky(2); mean_line ~ normal([50, 0], 20);
      between ~ normal(0, 10); within ~ normal(0, 10); noise ~ normal(0, 10);
      score ~ normal(to_vector(line[pupil, 1]) + to_vector(line[pupil, 2]) .* year, noise);
    }"""
    score = rng.normal(lines[pupil, 0] + lines[pupil, 1] * year, 3)
    return program, {"school": school + 1, "pupil": pupil + 1, "year": year, "score": score}


def wine_ratings():
    judge, wine = np.divmod(np.arange(20 * 30), 30)
    liking = rng.normal(0, 0.7, 20)[judge] + rng.normal(0, 1.1, 30)[wine] + rng.logistic(size=600)
    program = """
    data { array[600] int judge; array[600] int wine; array[600] int stars; }
    parameters { ordered[4] cuts; vector[20] lenience; vector[30] quality; real<lower=0> p; real<lower=0> q; }
    model {
      lenience ~ normal(0, inv_sqrt(p)); quality ~ normal(0, inv_sqrt(q));
      p ~ gamma(1, 0.5); q ~ gamma(1, 0.5); cuts ~ normal(0, 4);
      stars ~ ordered_logistic(lenience[judge] + quality[wine], cuts);
    }"""
    return program, {
        "judge": judge + 1,
        "wine": wine + 1,
        "stars": 1 + np.digitize(liking, [-2, -0.6, 0.7, 2]),
    }


def sparse_counts():
    design = rng.normal(size=(300, 45)) + 0.4 * rng.normal(size=(300, 1))
    program = """
    data { matrix[300, 45] X; array[300] int y; }
    parameters {
      real m; vector[45] raw; vector<lower=0>[45] top; vector<lower=0>[45] mixer; real<lower=0> g;
    }
    model {
      raw ~ std_normal(); top ~ std_normal(); mixer ~ inv_gamma(1.5, 1.5); g ~ student_t(3, 0, 0.1);
      m ~ normal(0, 3);
      y ~ poisson_log_glm(X, m, g * raw .* top .* sqrt(mixer));
    }"""
    return program, {
        "X": design,
        "y": rng.poisson(np.exp(0.5 + design[:, :5] @ [0.4, -0.3, 0.25, 0.15, -0.1])),
    }


def dose_curves():
    dose, plate = np.tile(np.linspace(-3, 3, 10), 18), np.repeat(np.arange(18), 10)
    top, middle = rng.normal(100, 8, 18), rng.normal(0.3, 0.5, 18)
    program = """
    data { vector[180] dose; array[180] int plate; vector[180] y; }
    parameters {
      vector[2] m; vector<lower=0>[2] s; vector[18] top; vector[18] middle;
      real<lower=0> hill; real<lower=0> e;
    }
    model {
      top ~ normal(m[1], s[1]); middle ~ normal(m[2], s[2]);
      m ~ normal([100, 0]', [30, 2]'); s ~ normal(0, [15, 1]'); hill ~ lognormal(0, 0.5); e ~ normal(0, 10);
      y ~ normal(top[plate] .* inv_logit(hill * (dose - middle[plate])), e);
    }"""
    response = rng.normal(top[plate] * expit(1.4 * (dose - middle[plate])), 5)
    return program, {"dose": dose, "plate": plate + 1, "y": response}


def soil_samples():
    places = rng.uniform(0, 1, (36, 2))
    program = """
    data { array[36] vector[2] place; array[36] int found; }
    parameters { real m; real<lower=0> height; real<lower=0> span; vector[36] z; }
    model {
      matrix[36, 36] K = add_diag(gp_exponential_cov(place, height, span), 1e-6);
      z ~ std_normal(); height ~ normal(0, 2); span ~ inv_gamma(4, 1.5); m ~ normal(0, 2);
      found ~ binomial_logit(25, m + cholesky_decompose(K) * z);
    }"""
    return program, {
        "place": places,
        "found": rng.binomial(25, expit(np.sin(5 * places[:, 0]) - places[:, 1])),
    }


def drifting_demand():
    price, effect = rng.normal(size=180), -1 + np.cumsum(rng.normal(0, 0.04, 180))
    program = """
    data { vector[180] price; vector[180] sales; }
    parameters {
      vector[180] level; real first; vector[179] drift; vector<lower=0>[3] s; real<lower=2> nu;
    }
    model {
      vector[180] effect = cumulative_sum(append_row(first, s[2] * drift));
      level[2:] ~ normal(level[:179], s[1]); drift ~ std_normal();
      first ~ normal(0, 2); s ~ normal(0, 0.5); nu ~ gamma(2, 0.1);
      sales ~ student_t(nu, level + effect .* price, s[3]);
    }"""
    level = 10 + np.cumsum(rng.normal(0, 0.1, 180))
    return program, {"price": price, "sales": level + effect * price + 0.25 * rng.standard_t(6, 180)}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for model in (pupil_growth, wine_ratings, sparse_counts, dose_curves, soil_samples, drifting_demand):
        program, data = model()
        (folder / f"{model.__name__}.stan").write_text(program)
        (folder / f"{model.__name__}.json").write_text(json.dumps(data, default=np.ndarray.tolist))
        print(folder / f"{model.__name__}.stan")
