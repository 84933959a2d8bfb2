"""More discontinuous programs with exact posterior means, written once the method was fixed."""

import numpy as np
from discontinuous_set import Problem, gaps, means_of, shifted_means
from scipy import stats
from scipy.special import gammaln


def noise_step(rng):
    x = rng.random(160)
    y = rng.normal(size=160) * np.where(x > 0.55, 1.8, 1.0)
    log_weights, middles, above = gaps(x)
    for side in (~above, above):
        shape, rate = 3 + side.sum(1) / 2, 3 + side @ y**2 / 2
        log_weights += gammaln(shape) - shape * np.log(rate)
    code = """data { int n; vector[n] x, y; }
    parameters { real<lower=0> before, after; real<lower=0, upper=1> when; }
    model {
      before ~ inv_gamma(3, 3); after ~ inv_gamma(3, 3);
      for (i in 1:n) y[i] ~ normal(0, sqrt(before + (after - before) * step(x[i] - when)));
    }"""
    means = means_of(log_weights, when=middles, after=rate / (shape - 1))
    return Problem(code, {"n": 160, "x": x, "y": y}, means)


def staircase(rng):
    x = 10 * rng.random(60)
    y = 0.8 * np.floor(x / 2.3) + rng.normal(size=60)
    width = 1 + 4 * (np.arange(40_000) + 0.5) / 40_000
    log_weights, rise = shifted_means(np.eye(60), np.floor(x / width[:, None]), y)
    code = """data { int n; vector[n] x, y; }
    parameters { real rise; real<lower=1, upper=5> width; }
    model { rise ~ std_normal(); y ~ normal(rise * floor(x / width), 1); }"""
    return Problem(code, {"n": 60, "x": x, "y": y}, means_of(log_weights, width=width, rise=rise))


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


def unknown_ceiling(rng):
    y = stats.truncexpon.rvs(1.5, scale=2, size=30, random_state=rng)
    rate, ceiling = np.meshgrid((np.arange(600) + 0.5) / 200, y.max() + (np.arange(6000) + 0.5) / 300)
    log_weights = 30 * np.log(rate / -np.expm1(-rate * ceiling)) - rate * y.sum()
    log_weights += stats.gamma.logpdf(rate, 2, scale=0.5) + stats.lognorm.logpdf(ceiling, 0.5, scale=np.e)
    code = """data { int n; vector[n] y; }
    parameters { real<lower=0> rate, ceiling; }
    model {
      rate ~ gamma(2, 2); ceiling ~ lognormal(1, 0.5);
      for (i in 1:n) y[i] ~ exponential(rate) T[, ceiling];
    }"""
    return Problem(code, {"n": 30, "y": y}, means_of(log_weights, rate=rate, ceiling=ceiling))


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


def outbreak(rng):
    """Both ends of a window are unknown."""
    x = (np.arange(80) + 0.5) / 80
    y = rng.poisson(np.where((x > 0.35) & (x < 0.6), 5, 2))
    log_widths, middles, above = gaps(x)
    inside, log_weights = above[:, None] & ~above, log_widths[:, None] + log_widths
    for side in (~inside, inside):
        shape, rate = 2 + side @ y, 0.5 + side.sum(2)
        log_weights += gammaln(shape) - shape * np.log(rate)
    code = """data { int n; vector[n] x; array[n] int y; }
    parameters { real<lower=0> usual, raised; real<lower=0, upper=1> onset, close; }
    model {
      usual ~ gamma(2, 0.5); raised ~ gamma(2, 0.5);
      for (i in 1:n) y[i] ~ poisson(x[i] > onset && x[i] <= close ? raised : usual);
    }"""
    means = means_of(log_weights, onset=middles[:, None], close=middles, raised=shape / rate)
    return Problem(code, {"n": 80, "x": x, "y": y}, means)


def over_budget(_rng):
    """One wall across six coordinates."""
    code = """parameters { vector[6] x; }
    model { x ~ normal(0.5, 1); if (sum(x) > 1) reject("over budget"); }
    generated quantities { real total = sum(x); real one = x[1]; }"""
    total = stats.truncnorm.mean(-np.inf, -2 / 6**0.5, loc=3, scale=6**0.5)
    return Problem(code, {}, {"total": total, "one": total / 6})


def unseen():
    makers = noise_step, staircase, hinge_with_a_step, unknown_ceiling, multilevel_switch, outbreak
    return {make.__name__: make(np.random.default_rng(1)) for make in (*makers, over_budget)}
