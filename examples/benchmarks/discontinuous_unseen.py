"""More discontinuous programs with exact posterior means, written once the method was fixed."""

import numpy as np
from discontinuous_set import Problem, gaps, means_of, shifted_means
from scipy import stats
from scipy.special import gammaln


def hazard_step(rng):
    """Survival times, whose hazard changes once."""
    waits = rng.exponential(size=120)
    t, when = np.where(waits < 0.8, waits / 2, 0.4 + (waits - 0.8) / 0.8), (np.arange(40_000) + 0.5) / 40_000
    early, exposure = (t < when[:, None]).sum(1), np.minimum(t, when[:, None]).sum(1)
    shapes, rates = 2 + np.array([early, 120 - early]), 1 + np.array([exposure, t.sum() - exposure])
    code = """data { int n; vector[n] t; }
    parameters { real<lower=0> early, late; real<lower=0, upper=1> when; }
    model {
      early ~ gamma(2, 1); late ~ gamma(2, 1);
      for (i in 1:n) {
        real past = step(t[i] - when);
        target += log(past * late + (1 - past) * early);
        target += -early * t[i] - past * (late - early) * (t[i] - when);
      }
    }"""
    log_weights = (gammaln(shapes) - shapes * np.log(rates)).sum(0)
    return Problem(code, {"n": 120, "t": t}, means_of(log_weights, when=when, late=shapes[1] / rates[1]))


def marked_taxis(rng):
    """A whole population, from the numbers seen on each of six days."""
    seen, size = rng.binomial(90, 0.3, 6), np.arange(60, 400)
    hits, misses = 3 + seen.sum(), 7 + (size[:, None] - seen).sum(1)
    log_weights = (gammaln(size + 1)[:, None] - gammaln(size[:, None] - seen + 1)).sum(1)
    log_weights += gammaln(misses) - gammaln(hits + misses) + stats.nbinom.logpmf(size, 10, 0.1)
    code = """data { vector[6] seen; }
    parameters { real<lower=60, upper=400> raw; real<lower=0, upper=1> p; }
    transformed parameters { real size = floor(raw); }
    model {
      p ~ beta(3, 7);
      target += lgamma(size + 10) - lgamma(size + 1) + size * log(0.9);
      for (k in 1:6) target += lchoose(size, seen[k]) + seen[k] * log(p) + (size - seen[k]) * log1m(p);
    }"""
    return Problem(code, {"seen": seen}, means_of(log_weights, size=size, p=hits / (hits + misses)))


def rounded_plateau(rng):
    """A decline that stops at a floor, which is a whole number."""
    x = 8 * rng.random(50)
    y = np.maximum(3, 8 - x) + 1.5 * rng.normal(size=50)
    top, level = np.meshgrid(np.linspace(3, 13, 2001), np.arange(7))
    squares = sum((y[i] - np.maximum(level, top - x[i])) ** 2 for i in range(50))
    code = """data { int n; vector[n] x, y; }
    parameters { real top; real<lower=0, upper=7> raw; }
    transformed parameters { real level = floor(raw); }
    model { top ~ normal(7, 3); y ~ normal(fmax(level, top - x), 1.5); }"""
    means = means_of(-squares / 4.5 - (top - 7) ** 2 / 18, top=top, level=level)
    return Problem(code, {"n": 50, "x": x, "y": y}, means)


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


def outside_a_disc(_rng):
    """The squared radius is then 2 more than an exponential."""
    code = """parameters { vector[2] x; }
    model { x ~ std_normal(); if (dot_self(x) < 2) reject("inside"); }
    generated quantities { real square = dot_self(x); real across = x[1]; }"""
    return Problem(code, {}, {"square": 4.0, "across": 0.0})


def unseen():
    makers = hazard_step, marked_taxis, rounded_plateau, detection_limit, multilevel_cutoff, outside_a_disc
    return {make.__name__: make(np.random.default_rng(1)) for make in makers}
