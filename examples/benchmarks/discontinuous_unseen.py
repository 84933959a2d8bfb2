"""More discontinuous programs with exact posterior means, written once the method was fixed."""

import numpy as np
from discontinuous_set import Problem, means_of, shifted_means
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


def capped_scores(rng):
    y = stats.truncnorm.rvs(-np.inf, 0.8, scale=2, size=35, random_state=rng)
    sigma, cap = np.meshgrid((np.arange(600) + 0.5) / 100, y.max() + (np.arange(6000) + 0.5) / 500)
    log_weights = -(y @ y) / (2 * sigma**2) - 35 * (np.log(sigma) + stats.norm.logcdf(cap / sigma))
    code = """data { int n; vector[n] y; }
    parameters { real<lower=0> sigma; real cap; }
    model { sigma ~ exponential(1); cap ~ normal(2, 2); for (i in 1:n) y[i] ~ normal(0, sigma) T[, cap]; }"""
    means = means_of(log_weights - sigma - (cap - 2) ** 2 / 8, sigma=sigma, cap=cap)
    return Problem(code, {"n": 35, "y": y}, means)


def multilevel_policy(rng):
    """Each site is seen in three of 60 periods, and all later periods are raised."""
    site, period = np.repeat(np.arange(197), 3), rng.integers(1, 61, 591)
    y = 0.8 * rng.normal(size=197)[site] + 0.5 * (period > 36) + rng.normal(size=591)
    start, taus, same = np.arange(60) + 0.5, np.linspace(0.405, 1.295, 90), site[:, None] == site
    found = np.array(
        [shifted_means(np.eye(591) + tau**2 * same + 1, period > start[:, None], y) for tau in taus]
    )
    code = """data { int n, m; array[n] int site, period; vector[n] y; }
    parameters { real mu, rise; real<lower=0> tau; vector[m] effect; real<lower=0, upper=60> start; }
    model {
      vector[60] level;
      for (t in 1:60) level[t] = mu + (t > start) * rise;
      mu ~ std_normal(); rise ~ std_normal(); tau ~ std_normal(); effect ~ normal(0, tau);
      y ~ normal(effect[site] + level[period], 1);
    }"""
    means = means_of(found[:, 0] - taus[:, None] ** 2 / 2, start=start, rise=found[:, 1], tau=taus[:, None])
    return Problem(code, {"n": 591, "m": 197, "site": site + 1, "period": period, "y": y}, means)


def outside_a_disc(_rng):
    """The squared radius is then 2 more than an exponential."""
    code = """parameters { vector[2] x; }
    model { x ~ std_normal(); if (dot_self(x) < 2) reject("inside"); }
    generated quantities { real square = dot_self(x); real across = x[1]; }"""
    return Problem(code, {}, {"square": 4.0, "across": 0.0})


def unseen():
    makers = hazard_step, marked_taxis, rounded_plateau, capped_scores, multilevel_policy, outside_a_disc
    return {make.__name__: make(np.random.default_rng(1)) for make in makers}
