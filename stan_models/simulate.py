"""Write the data files beside this one: python stan_models/simulate.py"""

import json
from pathlib import Path

import numpy as np
from scipy.special import expit, ndtr


def regression(seed, rows, alpha, beta, probability):
    """Binary outcomes of predictors that have unit variance and correlation 0.3."""
    rng = np.random.default_rng(seed)
    shared = np.sqrt(0.3) * rng.normal(size=(rows, 1))
    predictors = (shared + np.sqrt(0.7) * rng.normal(size=(rows, len(beta)))).round(3)
    outcomes = rng.random(rows) < probability(alpha + predictors @ beta)
    return {"N": rows, "K": len(beta), "X": predictors.tolist(), "y": outcomes.astype(int).tolist()}


def groups(seed, count):
    rng = np.random.default_rng(seed)
    se = rng.uniform(0.5, 1.5, count).round(2)
    return {"J": count, "y": rng.normal(rng.normal(1, 0.8, count), se).round(2).tolist(), "se": se.tolist()}


DATA = {
    "hierarchical": groups(3, 12),
    "logistic": regression(1, 200, -0.5, [1.0, -1.5, 0.5, 0.0], expit),
    "probit": regression(2, 60, 0.3, [0.8, -0.6], ndtr),
}

if __name__ == "__main__":
    for name, data in DATA.items():
        Path(__file__).with_name(f"{name}.json").write_text(json.dumps(data) + "\n")
