"""Posteriors with mass beyond a Gaussian core: how many runs are right, warned, and wrong with no warning.

    python examples/benchmarks/tails.py [--seeds 30] [--stan] [SET ...]

Each program has a scalar `q` with a known distribution. A run is wrong if the mean, the variance or the
probability of a rare event is more than 4 of its own Monte Carlo errors off, or if it never visits the event.
"""

import argparse
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from stanbounce import Model
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.run.api import sample_quietly

FOLDER = Path(__file__).with_name("tails")
INF = np.inf


class Case(NamedTuple):
    code: str
    mean: float
    sd: float
    event: tuple[float, float]  # `q` is outside this range or, if the ends are reversed, between them.
    probability: float


# By quadrature. The last two are controls, with no hidden mass.
ANSWERS = {
    "contam_95_5": (0.0, 1.4832, (-5, 5), 0.0159),
    "contam_99_1": (0.0, 1.4107, (-5, 5), 0.0062),
    "shoulder": (0.2, 1.4697, (-INF, 4.5), 0.0217),
    "minor_mode_6": (0.6, 2.0591, (-INF, 4), 0.0978),
    "minor_mode_8": (1.6, 3.3526, (-INF, 4), 0.2),
    "robust_prior": (0.0256, 0.2427, (-0.5, 0.5), 0.032),
    "plateau_rate": (-0.4794, 1.7849, (-3, 3), 0.0666),
    "weak_scale": (0.425, 0.4984, (-2, INF), 0.005),
    "spike_slab": (2.5589, 1.1018, (0.06, -0.06), 0.053),
    "ridge": (1.5077, 0.5967, (-INF, 2.8), 0.0315),
    "funnel_neck": (0.1069, 0.2808, (-1.5, INF), 0.0015),
    "unit_circle": (0.81, 0.2719, (0, INF), 0.0238),
    "laplace": (0.0, 1.4142, (-4, 4), 0.0183),
    "reject_edge": (1.1411, 0.5182, (-INF, 2.2), 0.0451),
}
# From `ridge_answers.py`.
RIDGE_ANSWERS = {
    "growth": (2.016, 0.612, (-INF, 4.011), 0.015),
    "ratio": (1.742, 1.498, (-INF, 6.517), 0.015),
    "decay": (0.511, 0.695, (-1.886, INF), 0.015),
    "change": (0.726, 0.414, (-INF, 1.984), 0.015),
}
PLAIN, RIDGES = (
    {name: Case((FOLDER / f"{name}.stan").read_text(), *answer) for name, answer in answers.items()}
    for answers in (ANSWERS, RIDGE_ANSWERS)
)


def oblique(case):
    """The same `q`, as a direction that is no axis among 50 standard normal dimensions."""
    declarations = """
    transformed data { vector[50] u = cos(linspaced_vector(50, 1, 77)); u /= sqrt(dot_self(u)); }
    parameters { vector[50] x; }
    transformed parameters { real q = dot_product(u, x); }"""
    code = re.sub(r"parameters \{ real q; vector\[4\] z; \}", declarations, case.code)
    return case._replace(code=code.replace("z ~ std_normal();", "target += -(dot_self(x) - q^2) / 2;"))


def mixture(code, weight, means, sds, event):
    """`q` is a mixture of two normals, of which the second has the weight."""
    weights, means, sds = np.array([1 - weight, weight]), np.array(means), np.array(sds)
    mean = weights @ means
    probability = weights @ (stats.norm.cdf(event[0], means, sds) + stats.norm.sf(event[1], means, sds))
    return Case(code, mean, np.sqrt(weights @ (means**2 + sds**2) - mean**2), event, probability)


def two_modes(size, weight, places, widths):
    code = f"""parameters {{ vector[{size}] x; }}
    transformed parameters {{ real q = mean(x); }}
    model {{
      target += log_mix({weight}, normal_lpdf(x | {places[1]}, {widths[1]}), normal_lpdf(x | {places[0]},
      {widths[0]}));
    }}"""
    return mixture(code, weight, places, np.divide(widths, np.sqrt(size)), (-INF, np.mean(places)))


def slanted_modes(size, weight, seed):
    """Two modes at random places, with a random width in each coordinate."""
    rng = np.random.default_rng(seed)
    places, widths = rng.uniform(-4, 4, (2, size)).round(2), rng.uniform(0.3, 1.5, (2, size)).round(2)
    parts = [f"normal_lpdf(x | {m.tolist()}, {s.tolist()})" for m, s in zip(places, widths, strict=True)]
    line = (places[1] - places[0]).round(2)
    code = f"""parameters {{ vector[{size}] x; }}
    transformed parameters {{ real q = {line.tolist()} * x; }}
    model {{ target += log_mix({weight}, {parts[1]}, {parts[0]}); }}"""
    return mixture(code, weight, places @ line, np.sqrt(widths**2 @ line**2), (-INF, places.mean(0) @ line))


def contaminated(weight, mean, sd, rest, parameters="vector[4] z;", event=(-4.5, 4.5)):
    """A standard normal `q` with a share of another normal, and other parameters that do not change that."""
    code = f"""parameters {{ real q; {parameters} }}
    model {{ target += log_mix({weight}, normal_lpdf(q | {mean}, {sd}), normal_lpdf(q | 0, 1)); {rest} }}"""
    return mixture(code, weight, (0, mean), (1, sd), event)


def radial(size, weight, sd):
    code = f"""parameters {{ vector[{size}] x; vector[5] z; }}
    transformed parameters {{ real q = x[2]; }}
    model {{
      z ~ std_normal();
      target += log_mix({weight}, normal_lpdf(x | 0, {sd}), normal_lpdf(x | 0, 1));
    }}"""
    return mixture(code, weight, (0, 0), (1, sd), (-4, 4))


def pinched(size, weight, mean, sd, rest):
    """`q` is an oblique direction. In its tail, all the others are `rest` times as wide."""
    code = f"""transformed data {{ vector[{size}] u = cos(linspaced_vector({size}, 1, {1.54 * size})); }}
    parameters {{ vector[{size}] x; }}
    transformed parameters {{ real q = dot_product(u, x) / sqrt(dot_self(u)); }}
    model {{
      real others = dot_self(x) - q^2;
      real tail = normal_lpdf(q | {mean}, {sd}) - others / (2 * {rest}^2) - {size - 1} * log({rest});
      target += log_mix({weight}, tail, std_normal_lpdf(q) - others / 2);
    }}"""
    return mixture(code, weight, (0, mean), (1, sd), (-4.5, 4.5))


GROUPS = """z ~ std_normal(); t ~ normal(0, 2); m ~ normal(0, 5);
linspaced_vector(20, -2, 2) ~ student_t(4, m + t * z, 1);"""
ROBUST = "for (i in 1:9) target += log_mix(0.03, normal_lpdf(z[i] | 0, 6), normal_lpdf(z[i] | 0, 1));"
EIGHT, OTHERS = "vector[8] z;", "append_row(z[:6], z[8:]) ~ std_normal();"
SETS = {
    "plain": PLAIN,
    "oblique": {name: oblique(case) for name, case in PLAIN.items() if "vector[4] z" in case.code},
    "modes": {
        "5, narrow minor": two_modes(5, 0.3, (-3, 3), (1, 0.5)),
        "7, narrow minor": two_modes(7, 0.15, (-4, 4), (2, 0.7)),
        "8, wide major": two_modes(8, 0.7, (0, 5), (1, 2)),
        "10, wide minor": two_modes(10, 0.25, (-2, 2), (0.4, 1)),
    },
    # The method was changed in the light of these, as it was for the sets above.
    "shapes": {
        "rare and wide": contaminated(0.004, 0, 30, "z ~ std_normal();"),
        "far minor mode": contaminated(0.1, -15, 1, "z ~ std_normal();"),
        "curved": contaminated(0.05, 0, 5, "z ~ normal(0.05 * q^2, 1);"),
        "widening": contaminated(0.05, 0, 5, "z ~ normal(0, sqrt(1 + 0.1 * q^2));"),
        "radial": radial(10, 0.05, 4),
        "ten tails": contaminated(0.03, 0, 6, ROBUST, "vector[9] z;"),
        "beside groups": contaminated(0.05, 4, 3, GROUPS, "real m; real<lower=0> t; vector[20] z;"),
    },
    "bent": {
        "cubic": contaminated(0.04, 0, 4, "z ~ normal(0.01 * q^3, 1);"),
        "in 20": contaminated(0.05, 0, 5, "z ~ normal(0.04 * q^2, 1);", "vector[19] z;"),
        "sharply": contaminated(0.05, 0, 4, "z ~ normal(0.2 * q^2, 1);", "vector[2] z;"),
        "on one side": contaminated(0.04, 4, 3, "z ~ normal(log1p_exp(q - 3), 1);"),
        "and back": contaminated(0.05, 0, 5, "z ~ normal(2 * cos(q / 3), 1);"),
        "and widening": contaminated(0.04, 0, 5, "z ~ normal(-0.06 * q^2, sqrt(1 + 0.03 * q^2));", EIGHT),
    },
    "ridges": RIDGES,
    "pinched": {
        "in 10": pinched(10, 0.02, 0, 5, 0.6),
        "in 50": pinched(50, 0.03, 0, 5, 0.9),
        "shoulder in 30": pinched(30, 0.03, 4, 2, 0.85),
    },
    "hidden": {"shoulder in 12": pinched(12, 0.02, 5, 1.5, 0.7)},
    # And these were written afterwards.
    "unseen bent": {
        "skewed": contaminated(0.05, -3, 4, "z ~ normal(0.07 * (q + 1)^2, 0.8);", EIGHT),
        "exponential": contaminated(0.03, 3, 3, "z ~ normal(exp(q / 4), 1);"),
        "twisting": contaminated(0.05, 0, 4, "z ~ normal(q * [sin(q / 5), cos(q / 5)], 1);", "vector[2] z;"),
        "in a chain": contaminated(0.04, 0, 5, "z ~ normal(append_row(0.08 * q^2, 0.7 * z[:3]), 1);"),
        "one of 30": contaminated(0.05, 0, 5, "z[7] ~ normal(0.1 * q^2, 1);" + OTHERS, "vector[29] z;"),
        "in logs": contaminated(0.04, 0, 5, "z ~ gamma(9, 9 * exp(-0.02 * q^2));", "vector<lower=0>[5] z;"),
    },
    "unseen": {
        "left shoulder": contaminated(0.03, -5, 2, "z ~ gamma(5, 2);", "vector<lower=0>[6] z;"),
        "correlated": contaminated(0.02, 1, 7, "z ~ normal(3 * q, 0.2);"),
        "shifting": contaminated(0.06, 6, 1.5, "z ~ normal(3 * inv_logit(2 * q - 7), 1);"),
        "narrowing": contaminated(0.04, 0, 6, "z ~ normal(0, 0.3 + 0.7 * exp(-q^2 / 50));"),
        "among t": contaminated(0.03, 2, 6, "z ~ student_t(8, 0, 1);", "vector[15] z;"),
        "radial in 4": radial(4, 0.02, 8),
        **{f"random modes in {size}": slanted_modes(size, 0.2 + size / 50, size) for size in range(5, 11)},
    },
}


def is_wrong(q, case):
    low, high = case.event
    inside = (q < low) | (q > high) if low < high else (q < low) & (q > high)
    checks = np.dstack([q - case.mean, (q - case.mean) ** 2 - case.sd**2, inside - case.probability])
    return not inside.any() or bool(np.any(np.abs(checks.mean((0, 1))) > 4 * mcse_mean(checks)))


def verdicts(case, seeds):
    model, counts = Model.from_source(case.code, "{}"), Counter()
    for seed in seeds:
        fit = sample_quietly(model, seed=seed, cores=1, progress=False)
        counts["warned" if fit.warnings else "silent" if is_wrong(fit["q"], case) else "right"] += 1
    return counts


def stan_verdicts(case, seeds):
    """A run warns if it has a divergence, an R-hat above 1.01 or an ESS under 400."""
    import stanli

    from stanbounce.results.diagnostics import ess_bulk, ess_tail, rhat

    model, counts = stanli.Model(stan_code=case.code), Counter()
    for seed in seeds:
        fit = model.sample(seed=seed, chains=4, refresh=0)
        q, watched = fit.draws("q"), np.dstack([fit.draws(), fit["lp__"].reshape(4, -1)])
        ess = np.nanmin([ess_bulk(watched), ess_tail(watched)])
        warned = fit["divergent__"].any() or np.nanmax(rhat(watched)) > 1.01 or ess < 400
        counts["warned" if warned else "silent" if is_wrong(q, case) else "right"] += 1
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sets", nargs="*", default=list(SETS), metavar="SET", help=", ".join(SETS))
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--stan", action="store_true", help="Run Stan's NUTS too.")
    options = parser.parse_args()
    samplers = [verdicts, stan_verdicts][: 1 + options.stan]
    print("Right with no warning / warned / wrong with no warning: stanbounce" + ", Stan" * options.stan)
    for name in options.sets:
        totals = [Counter() for _ in samplers]
        for label, case in [*SETS[name].items(), (f"All of {name}", None)]:
            counts = (
                totals if case is None else [run(case, range(101, 101 + options.seeds)) for run in samplers]
            )
            totals = [total + own for total, own in zip(totals, counts, strict=True)]
            cells = [f"{own['right']} / {own['warned']} / {own['silent']}" for own in counts]
            print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
