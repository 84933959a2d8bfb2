"""Find the three indicators that matter among a hundred, with the bridge prior."""

import numpy as np
from scipy import sparse
from scipy.special import expit

from stanbounce.gibbs import sparse_logistic

rng = np.random.default_rng(1)
X = sparse.csr_array(rng.random((1000, 100)) < 0.1)
truth = np.zeros(100)
truth[:3] = 2.0, -2.0, 1.5
y = rng.random(1000) < expit(X @ truth - 1)

fit = sparse_logistic(X, y, exponent=0.25, seed=1, target_ess=400)
low, high = np.quantile(fit["beta"], [0.025, 0.975], axis=(0, 1))
print(fit.summary(["intercept", "global_scale"]))
for column in np.flatnonzero((low > 0) | (high < 0)):
    print(f"beta[{column}] is between {low[column]:.2f} and {high[column]:.2f}; the truth is {truth[column]}")
