"""One posterior of each kind that jumps or ends at a wall."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stanbounce

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", type=Path)
parser.add_argument("--draws", type=int, default=1000)
given = parser.parse_args()


def draws(name, *variables, **options):
    stem = Path(__file__).with_name(name)
    fit = stanbounce.sample(f"{stem}.stan", f"{stem}.json", seed=1, draws=given.draws, **options)
    return [fit[variable].reshape(fit.chains * fit.draws, -1) for variable in variables]


figure, axes = plt.subplots(1, 5, figsize=(14, 2.9), layout="constrained")
(time,) = draws("change_point", "time")
axes[0].hist(time, np.arange(34, 50), density=True)
axes[0].set(title="A change point", xlabel="time", ylabel="density")
(level,) = draws("threshold", "level")
axes[1].hist(level, 60, density=True)
axes[1].set(title="A threshold", xlabel="level", ylabel="density")
(beta,) = draws("spike_and_slab", "beta")
axes[2].bar(1 + np.arange(beta.shape[1]), (beta != 0).mean(0))
axes[2].set(title="Spike and slab", xlabel="predictor", ylabel="probability of inclusion")
(total,) = draws("whole_populations", "total")
axes[3].hist(total, np.arange(total.min() - 0.5, total.max() + 1), density=True)
axes[3].set(title="Whole numbers", xlabel="total population", ylabel="probability")
(x,) = draws("order_by_reject", "x", inits=Path(__file__).with_name("order_by_reject.inits.json"))
axes[4].plot(x[:, 5], x[:, 6], ".", markersize=1.5)
axes[4].set(title="A constraint", xlabel="x[6]", ylabel="x[7]")
figure.savefig(given.picture, dpi=90)
print(f"Wrote {given.picture}")
