"""The known answers of the `ridges` set in `tails.py`, worked out again by quadrature.

python examples/benchmarks/ridge_answers.py [--nodes 300]
"""

import argparse

import numpy as np
from tails import RIDGES

from stanbounce import Model
from stanbounce.targets.stan import StanTarget
from stanbounce.warmup.probing import Prober

# The grid reaches sinh(EDGE) scales from its middle, and is finest there.
EDGE = 4.5
MIDDLES_AND_SCALES = {
    "growth": ([2.0, 5.0, -0.4], [0.5, 1.5, 0.3]),
    "ratio": ([1.4, 1.5], [0.5, 1.0]),
    "decay": ([1.0, -1.0, 0.5], [0.3, 0.4, 0.6]),
    "change": ([5.4, 0.7, 0.0], [1.0, 0.4, 0.2]),
}


def marginal(model, middles, scales, nodes):
    """The nodes of `q`, and the probability at each. Every parameter is unconstrained."""
    steps, own = np.linspace(-EDGE, EDGE, nodes), model.bridgestan().param_unc_names().index("q")
    axes = [middle + scale * np.sinh(steps) for middle, scale in zip(middles, scales, strict=True)]
    places, prober = axes.pop(own), Prober(StanTarget(model).open(), model.dimension)
    others = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
    log_cells = sum(np.meshgrid(*[np.log(np.cosh(steps))] * len(axes))).ravel()
    logs = [np.logaddexp.reduce(prober(np.insert(others, own, q, 1))[0] + log_cells) for q in places]
    masses = np.exp(logs - np.max(logs)) * np.cosh(steps)
    return places, masses / masses.sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=300, help="along each parameter")
    nodes = parser.parse_args().nodes
    for name, case in RIDGES.items():
        places, masses = marginal(Model.from_source(case.code, "{}"), *MIDDLES_AND_SCALES[name], nodes)
        mean = masses @ places
        low, high = np.interp(case.event, places, masses.cumsum() - masses / 2)
        print(
            f"{name}: mean {mean:.3f} ({case.mean}), sd {np.sqrt(masses @ (places - mean) ** 2):.3f} "
            f"({case.sd}), rare event {low + 1 - high:.4f} ({case.probability})"
        )


if __name__ == "__main__":
    main()
