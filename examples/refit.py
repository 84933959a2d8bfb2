"""What `tuning` saves when one outcome in a hundred is replaced by another, drawn at random.

python examples/refit.py --seeds 5
python examples/refit.py --program model.stan --data data.json --outcome y
"""

import argparse
import json
from collections import Counter
from pathlib import Path

import numpy as np

import stanbounce

MODELS = Path(__file__).parents[1] / "stan_models"


def warmup_evaluations(fit: stanbounce.Fit) -> int:
    return fit.evaluations - int(fit.stats["n_evaluations"].sum())


def efficiency(fit: stanbounce.Fit) -> float:
    rows = fit.summary([variable.name for variable in fit.variables if variable.block == "parameters"])
    least = np.nanmin([[row["ess_bulk"], row["ess_tail"]] for row in rows.values()])
    return float(least / fit.stats["n_evaluations"].sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", type=Path, default=MODELS / "logistic.stan")
    parser.add_argument("--data", type=Path, default=MODELS / "logistic.json")
    parser.add_argument("--outcome", default="y", help="the variable to change")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    data, shares, gains, outcomes = json.loads(arguments.data.read_text()), [], [], Counter[str]()
    for seed in range(arguments.seeds):
        first = stanbounce.sample(arguments.program, data, seed=seed)
        rng, values = np.random.default_rng(seed), np.array(data[arguments.outcome])
        changed = rng.choice(len(values), max(1, len(values) // 100), replace=False)
        values[changed] = rng.choice(values, len(changed))
        model = stanbounce.Model(arguments.program, data | {arguments.outcome: values})
        cold, warm = (stanbounce.sample(model, seed=100 + seed, tuning=tuning) for tuning in (None, first))
        shares.append(warmup_evaluations(warm) / warmup_evaluations(cold))
        gains.append(efficiency(warm) / efficiency(cold))
        outcomes[warm.dynamics["tuning"]] += 1
    print(
        f"{arguments.program.stem}: {np.median(shares):.2f} of the warm-up evaluations (at most "
        f"{max(shares):.2f}), {np.median(gains):.2f} of the ESS per sampling evaluation, {dict(outcomes)}"
    )


if __name__ == "__main__":
    main()
