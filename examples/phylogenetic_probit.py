"""Correlations between two binary traits and a continuous one, simulated along a tree of 64 species."""

import tempfile
from pathlib import Path

import numpy as np

from stanbounce.gibbs import phylogenetic_probit

TRUTH = np.array([[1.0, 0.0, 0.6], [0.0, 1.0, -0.4], [0.6, -0.4, 1.0]])
LEVELS = 6
rng = np.random.default_rng(1)
rows = ["species,winged,nocturnal,log_mass"]


def evolve(values, name):
    """The Newick text of a lineage that starts with `values`. Its tips go into `rows`."""
    values = rng.multivariate_normal(values, TRUTH / LEVELS)
    if len(name) < LEVELS:
        return f"({evolve(values, name + 'a')},{evolve(values, name + 'b')}):1"
    nocturnal = "" if rng.random() < 0.1 else int(values[1] > 0)  # Not known for every species.
    rows.append(f"{name},{int(values[0] > 0)},{nocturnal},{values[2]:.3f}")
    return f"{name}:1"


with tempfile.TemporaryDirectory() as folder:
    tree, traits = Path(folder) / "tree.nwk", Path(folder) / "traits.csv"
    tree.write_text(f"({evolve(np.zeros(3), 'a')},{evolve(np.zeros(3), 'b')});")
    traits.write_text("\n".join(rows))
    fit = phylogenetic_probit(tree, traits, seed=1, target_ess=400)

print(fit.summary("correlation"))
print("Mean partial correlations:", fit["partial_correlation"].mean(axis=(0, 1)).round(2), sep="\n")
