"""Checks that a kernel leaves a known target as it is."""

import numpy as np
from known import assert_matches, centred_checks, states_at, z_limit
from scipy import stats

from stanbounce.dynamics.chain import advance


def assert_stays_exact(known, kernel, count=2000):
    """Each check has the same mean before and after a draw. Pairing them removes most of the noise."""
    rng, handle = np.random.default_rng(4), known.target.open()
    before = known.exact(rng, count)
    states = states_at(known, known.unconstrain(before), kernel.whitening, rng)
    segments = [advance(handle, kernel, state, 1, done=done) for done, state in enumerate(states)]
    after = known.constrain(np.concatenate([segment.points for segment in segments]))
    assert np.mean(np.abs(after - before).max(1) > 1e-9) > 0.2
    # Through normal scores, so that no check has heavy tails.
    scores = [
        np.column_stack([stats.norm.ppf(m.cdf(x)) for m, x in zip(known.marginals, values.T, strict=True)])
        for values in (before, after)
    ]
    old, new = (centred_checks(score, [stats.norm()] * len(known.marginals)) for score in scores)
    z = (new - old).mean(0) / stats.sem(new - old)
    assert np.all(np.abs(z) < z_limit(len(z))), z.round(1)
    return np.concatenate([segment.stats for segment in segments])


def assert_long_run_matches(known, kernel):
    rng, handle = np.random.default_rng(5), known.target.open()
    states = states_at(known, known.unconstrain(known.exact(rng, 4)), kernel.whitening, rng)
    chains = [advance(handle, kernel, state, 2500, thin=8).points for state in states]
    assert_matches(np.array([known.constrain(points) for points in chains]), known.marginals)
