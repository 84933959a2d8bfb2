"""Add predictions to a finished fit, and check them with ArviZ."""

from pathlib import Path

import arviz

import stanbounce

MODELS = Path(__file__).parents[1] / "stan_models"

fit = stanbounce.sample(MODELS / "logistic.stan", MODELS / "logistic.json", seed=1)
predicted = stanbounce.generate_quantities(MODELS / "predictions/logistic.stan", fit=fit, seed=2)
data = predicted.to_arviz(observed_data="y")
shares = data.posterior_predictive["y"].mean("y_dim_0").quantile([0.05, 0.95]).values
print(f"Share of ones: {float(data.observed_data['y'].mean()):.2f} observed, {shares.round(2)} predicted")
print(arviz.loo(data))
