"""A Gibbs sampler for logistic regression whose prior scale is unknown, built on the public kernel.

The model is `beta ~ normal(0, tau)` and `1 / tau^2 ~ gamma(1, 1)`. Given `tau` the coefficients are
log-concave, so exact HBPS moves them without rejections, and the no-U-turn rule follows the changing scale.
"""

import numpy as np

from stanbounce import BouncyKernel, LogisticRegression

ROWS, COLUMNS, TRUE_TAU, SCANS = 300, 20, 0.7, 1000

rng = np.random.default_rng(1)
design, truth = rng.standard_normal((ROWS, COLUMNS)), TRUE_TAU * rng.standard_normal(COLUMNS)
outcomes = rng.logistic(size=ROWS) < design @ truth

target = LogisticRegression(design, outcomes, prior_scale=1.0)
kernel = BouncyKernel("no-u-turn")
information = (design**2).sum(0) / 4
beta, taus = np.zeros(COLUMNS), []
for _ in range(SCANS):
    tau = rng.gamma(1 + COLUMNS / 2, 1 / (1 + beta @ beta / 2)) ** -0.5
    scale = (information + tau**-2) ** -0.5  # It may depend on tau and the data, but not on beta.
    beta = kernel.transition(target.with_prior_scale(tau), beta, rng, scale=scale).position
    taus.append(tau)

low, high = np.quantile(taus[SCANS // 5 :], [0.05, 0.95])
print(f"A 90% interval for tau is {low:.2f} to {high:.2f}. The data were simulated with {TRUE_TAU}.")
