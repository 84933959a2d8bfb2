"""Stream a run to a folder, come back to it, and extend it until it is precise enough."""

import tempfile
from pathlib import Path

import stanbounce

MODELS = Path(__file__).parents[1] / "stan_models"

with tempfile.TemporaryDirectory() as folder:
    stanbounce.sample(
        MODELS / "logistic.stan", MODELS / "logistic.json", seed=1, keep=["alpha", "beta"], output=folder
    )
    print(f"Stored: {stanbounce.load(folder).draws} draws a chain")

    # The same call continues a run that was interrupted or killed.
    fit = stanbounce.resume(folder, target_ess=10_000)
    print(fit.summary())
