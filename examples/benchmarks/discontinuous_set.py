"""Programs whose densities jump or end at a wall, with exact posterior means. The method was tuned here."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp, softmax

FOLDER = Path(__file__).parents[1] / "discontinuous"


class Problem(NamedTuple):
    code: str
    data: dict
    means: dict  # Of scalar outputs.
    inits: Path | None = None


def shipped(name, **means):
    inits = FOLDER / f"{name}.inits.json"
    code, data = (FOLDER / f"{name}.stan").read_text(), json.loads((FOLDER / f"{name}.json").read_text())
    return Problem(code, data, means, inits if inits.exists() else None)


def first():
    """The means are from sums over the jumps' places, or quadrature."""
    return {
        "change_point": shipped("change_point", first=41.2458, start=3.2945),
        "threshold": shipped("threshold", level=0.3664, slope=0.3389),
        "spike_and_slab": shipped("spike_and_slab", first=0.6353, size=3.0925),
        "whole_populations": shipped("whole_populations", detection=0.6708, total=129.2854),
        "order_by_reject": shipped("order_by_reject", top=1.6292, second=-1.1157),
        "undeclared_floors": shipped("undeclared_floors", rate=0.9377, lowest=3.0808),
    }


def means_of(log_weights, **values):
    weights = softmax(log_weights)
    return {name: float((weights * value).sum()) for name, value in values.items()}


def gaps(x):
    """Of (0, 1) between these values: their log widths, their middles, and which values lie above each."""
    ends = np.concatenate([[0], np.sort(x), [1]])
    middles = (ends[1:] + ends[:-1]) / 2
    return np.log(np.diff(ends)), middles, x > middles[:, None]


def dose_step(rng):
    x = rng.random(150)
    y = rng.random(150) < np.where(x > 0.7, 0.6, 0.25)
    log_weights, middles, above = gaps(x)
    for side in (~above, above):
        log_weights += betaln(1 + side @ (1 * y), 1 + side @ (1 * ~y))
    code = """data { int n; vector[n] x; array[n] int y; }
    parameters { real<lower=0, upper=1> dose, low, high; }
    model { for (i in 1:n) y[i] ~ bernoulli(low + (high - low) * step(x[i] - dose)); }"""
    means = means_of(log_weights, dose=middles, high=(1 + above @ (1 * y)) / (2 + above.sum(1)))
    return Problem(code, {"n": 150, "x": x, "y": 1 * y}, means)


def unknown_trials(rng):
    y = rng.binomial(40, 0.35, 25)
    trials = np.arange(y.max(), 150)
    hits, misses = 2 + y.sum(), 2 + (trials[:, None] - y).sum(1)
    ways = (gammaln(trials + 1)[:, None] - gammaln(trials[:, None] - y + 1)).sum(1)
    code = """data { int n; vector[n] y; }
    parameters { real<lower=max(y), upper=150> raw; real<lower=0, upper=1> p; }
    transformed parameters { real trials = floor(raw); }
    model {
      p ~ beta(2, 2);
      target += sum(lchoose(trials, y)) + sum(y) * log(p) + sum(trials - y) * log1m(p) - log(trials);
    }"""
    means = means_of(ways + betaln(hits, misses) - np.log(trials), trials=trials, p=hits / (hits + misses))
    return Problem(code, {"n": 25, "y": y}, means)


def rectified_effects(rng):
    y = np.maximum(0, rng.normal(size=30)) + 0.2 * rng.normal(size=30)
    raw = np.linspace(-7, 7, 14001)
    weights = softmax(-0.5 * raw**2 - 0.5 * ((y[:, None] - np.maximum(0, raw)) / 0.2) ** 2, axis=1)
    code = """data { int n; vector[n] y; }
    parameters { vector[n] raw; }
    model { raw ~ std_normal(); y ~ normal(fmax(0, raw), 0.2); }
    generated quantities { real total = sum(raw); real effects = sum(fmax(0, raw)); }"""
    means = {"total": (weights @ raw).sum(), "effects": (weights @ np.maximum(0, raw)).sum()}
    return Problem(code, {"n": 30, "y": y}, means)


def truncated_at_a_parameter(rng):
    y = stats.truncnorm.rvs(0.5, np.inf, loc=2, size=40, random_state=rng)
    mu, bound = np.meshgrid(np.linspace(-4, 5, 900), y.min() - (np.arange(3000) + 0.5) / 2000)
    log_weights = -0.5 * ((y**2).sum() - 2 * mu * y.sum() + 40 * mu**2) - 40 * stats.norm.logsf(bound - mu)
    code = """data { int n; vector[n] y; }
    parameters { real mu, bound; }
    model { mu ~ normal(0, 3); bound ~ normal(0, 3); for (i in 1:n) y[i] ~ normal(mu, 1) T[bound, ]; }"""
    return Problem(
        code, {"n": 40, "y": y}, means_of(log_weights - (mu**2 + bound**2) / 18, mu=mu, bound=bound)
    )


def shifted_means(covariance, above, y):
    """For each row of `above`, with a standard normal shift on those: the log evidence and mean shift."""
    precision = np.linalg.inv(covariance)
    weight, pull = 1 + ((above @ precision) * above).sum(1), above @ precision @ y
    log_determinant = np.linalg.slogdet(covariance)[1] + np.log(weight)
    return -0.5 * (log_determinant + y @ precision @ y - pull**2 / weight), pull / weight


def multilevel_jump(rng):
    group, x = np.repeat(np.arange(197), 2), rng.random(394)
    y = 1 + 0.7 * rng.normal(size=197)[group] + 0.6 * (x > 0.3) + rng.normal(size=394)
    (log_widths, middles, above), taus = gaps(x), np.linspace(0.005, 1.495, 150)
    same = group[:, None] == group
    found = np.array([shifted_means(np.eye(394) + tau**2 * same + 4, above, y) for tau in taus])
    code = """data { int n, m; array[n] int group; vector[n] x, y; }
    parameters { real mu, shift; real<lower=0> tau; vector[m] effect; real<lower=0, upper=1> cut; }
    model {
      vector[n] past;
      for (i in 1:n) past[i] = x[i] > cut;
      mu ~ normal(0, 2); shift ~ std_normal(); tau ~ std_normal(); effect ~ normal(mu, tau);
      y ~ normal(effect[group] + shift * past, 1);
    }"""
    log_weights = found[:, 0] + log_widths - taus[:, None] ** 2 / 2
    means = means_of(log_weights, cut=middles, shift=found[:, 1], tau=taus[:, None])
    return Problem(code, {"n": 394, "m": 197, "group": group + 1, "x": x, "y": y}, means)


def rival_change_points(rng):
    """A pulse, of which one change can explain either the rise or the fall."""
    x = (np.arange(120) + 0.5) / 120
    half = 2.0 * (x[:60] > 0.25) + rng.normal(size=60)
    y = np.append(half, half[::-1]) + 0.03 * x
    log_widths, middles, above = gaps(x)
    log_evidence, shift = shifted_means(np.eye(120) + 4, above, y)
    code = """data { int n; vector[n] x, y; }
    parameters { real mu, shift; real<lower=0, upper=1> cut; }
    model {
      mu ~ normal(0, 2); shift ~ std_normal();
      for (i in 1:n) y[i] ~ normal(x[i] > cut ? mu + shift : mu, 1);
    }"""
    return Problem(
        code, {"n": 120, "x": x, "y": y}, means_of(log_evidence + log_widths, cut=middles, shift=shift)
    )


def inside_a_ball(_rng):
    height = (np.arange(4000) + 0.5) / 2000 - 1
    log_weights = -0.5 * (height - 3) ** 2 + stats.chi2.logcdf(1 - height**2, 4)
    code = """parameters { vector[5] x; }
    model { x ~ normal([3, 0, 0, 0, 0], 1); if (dot_self(x) > 1) target += negative_infinity(); }
    generated quantities { real height = x[1]; real square = x[1]^2; }"""
    return Problem(code, {}, means_of(log_weights, height=height, square=height**2))


def hinge_with_a_step(rng):
    x = rng.random(100)
    y = 3 * np.maximum(0, x - 0.4) + 0.5 * (x > 0.4) + rng.normal(size=100)
    knot = (np.arange(40_000) + 0.5) / 40_000
    shape = 3 * np.maximum(0, x - knot[:, None]) + 0.5 * (x > knot[:, None])
    log_weights, size = shifted_means(np.eye(100) + 1, shape, y)
    code = """data { int n; vector[n] x, y; }
    parameters { real level, size; real<lower=0, upper=1> knot; }
    model {
      level ~ std_normal(); size ~ std_normal();
      for (i in 1:n) y[i] ~ normal(level + size * (3 * fmax(0, x[i] - knot) + 0.5 * (x[i] > knot)), 1);
    }"""
    return Problem(code, {"n": 100, "x": x, "y": y}, means_of(log_weights, knot=knot, size=size))


def multilevel_switch(rng):
    """Non-centred effects, and a slope that is switched on."""
    group, time, dose = np.repeat(np.arange(197), 2), rng.random(394), rng.normal(size=394)
    y = 0.9 * rng.normal(size=197)[group] + 0.7 * dose * (time > 0.6) + rng.normal(size=394)
    (log_widths, middles, above), taus = gaps(time), np.linspace(0.005, 1.495, 150)
    same = group[:, None] == group
    found = np.array([shifted_means(np.eye(394) + tau**2 * same + 1, above * dose, y) for tau in taus])
    code = """data { int n, m; array[n] int group; vector[n] time, dose, y; }
    parameters { real mu, slope; real<lower=0> tau; vector[m] z; real<lower=0, upper=1> start; }
    model {
      vector[n] given;
      for (i in 1:n) given[i] = time[i] > start ? dose[i] : 0;
      mu ~ std_normal(); slope ~ std_normal(); tau ~ std_normal(); z ~ std_normal();
      y ~ normal(mu + tau * z[group] + slope * given, 1);
    }"""
    log_weights = found[:, 0] + log_widths - taus[:, None] ** 2 / 2
    means = means_of(log_weights, start=middles, slope=found[:, 1], tau=taus[:, None])
    return Problem(code, {"n": 394, "m": 197, "group": group + 1, "time": time, "dose": dose, "y": y}, means)


def detection_limit(rng):
    y = np.exp(stats.truncnorm.rvs(-0.3, np.inf, size=25, random_state=rng))
    mu, limit = np.meshgrid(np.linspace(-5, 3, 801), y.min() * (np.arange(4000) + 0.5) / 4000)
    log_weights = mu * np.log(y).sum() - 13 * mu**2 - 25 * stats.norm.logsf(np.log(limit) - mu) - limit
    code = """data { int n; vector[n] y; }
    parameters { real mu; real<lower=0> limit; }
    model { mu ~ std_normal(); limit ~ exponential(1); for (i in 1:n) y[i] ~ lognormal(mu, 1) T[limit, ]; }"""
    return Problem(code, {"n": 25, "y": y}, means_of(log_weights, mu=mu, limit=limit))


def multilevel_cutoff(rng):
    """Whole groups are treated, if their score passes an unknown cutoff."""
    group, score = np.repeat(np.arange(197), 3), rng.random(197)
    y = (0.5 * rng.normal(size=197) + 0.7 * (score > 0.45))[group] + rng.normal(size=591)
    (log_widths, middles, above), taus = gaps(score), np.linspace(0.0025, 1.1975, 240)
    means = y.reshape(197, 3).mean(1)
    found = np.array([shifted_means((tau**2 + 1 / 3) * np.eye(197) + 1, above, means) for tau in taus])
    code = """data { int n, m; array[n] int group; vector[m] score; vector[n] y; }
    parameters { real mu, gain; real<lower=0> tau; vector[m] z; real<lower=0, upper=1> cutoff; }
    model {
      vector[m] effect = mu + tau * z;
      for (j in 1:m) if (score[j] > cutoff) effect[j] += gain;
      mu ~ std_normal(); gain ~ std_normal(); tau ~ std_normal(); z ~ std_normal();
      y ~ normal(effect[group], 1);
    }"""
    log_weights = found[:, 0] + log_widths - taus[:, None] ** 2 / 2
    data = {"n": 591, "m": 197, "group": group + 1, "score": score, "y": y}
    return Problem(code, data, means_of(log_weights, cutoff=middles, gain=found[:, 1], tau=taus[:, None]))


def later():
    makers = [dose_step, unknown_trials, rectified_effects, truncated_at_a_parameter, detection_limit]
    makers += [rival_change_points, inside_a_ball, hinge_with_a_step]
    makers += [multilevel_jump, multilevel_switch, multilevel_cutoff]
    return {make.__name__: make(np.random.default_rng(1)) for make in makers}


def large():
    rng = np.random.default_rng(5)
    X, beta = rng.normal(size=(300, 200)), np.zeros(200)
    for j in range(1, 200):
        X[:, j] = 0.5 * X[:, j - 1] + 0.866 * X[:, j]
    beta[rng.choice(200, 10, replace=False)] = 1, -1, 0.7, 0.5, -0.4, 0.3, 0.25, -0.2, 0.2, 0.15
    data = {"n": 300, "p": 200, "X": X, "y": X @ beta + rng.normal(size=300)}
    selection = Problem(shipped("spike_and_slab").code.replace("-0.5", "-1.6"), data, {})
    y, p = rng.binomial(rng.poisson(6, (200, 1)), 0.65, (200, 4)), np.linspace(0.4, 0.9, 251)
    sizes = y.max(1)[:, None] + np.arange(30)
    counts = stats.binom.logpmf(y[:, None, :], sizes[:, :, None], p[:, None, None, None]).sum(3)
    log_weights = logsumexp(counts + stats.poisson.logpmf(sizes, 6), axis=2).sum(1) + stats.beta.logpdf(
        p, 4, 2
    )
    populations = Problem(
        shipped("whole_populations").code, {"n": 200, "y": y}, means_of(log_weights, detection=p)
    )
    return {"200_predictors": selection, "200_populations": populations}
