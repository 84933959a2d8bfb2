"""Where the gain over Stan's NUTS comes from, for each posterior, from the folders that `bench` wrote.

Each step changes one thing, and is the factor by which it cuts the evaluations for an effective draw. Between
them the folders must hold the samplers named in this file, each given to `bench` by `--sampler`.

python examples/benchmarks/gains.py out/speed out/fixed out/plain
"""

import argparse
import json
import statistics
from pathlib import Path

STAN, DEFAULT, TARGET = "stan", "stanbounce", "stanbounce:surrogate=target"
DIAGONAL = "stanbounce:metric=diagonal,surrogate=target"
RATIOS = {
    "Short warm-up, fixed travel time": (DIAGONAL, STAN),
    "Metric and warp": (TARGET, DIAGONAL),
    "Bounces": (DEFAULT, TARGET),
    "In all": (DEFAULT, STAN),
    "Gaussian surrogate always": ("stanbounce:surrogate=gaussian", STAN),
    "Plain HBPS": ("stanbounce:inertia=single,surrogate=flat", STAN),
}


def read_cells(folders):
    summaries = [json.loads((folder / "summary.json").read_text()) for folder in folders]
    return {(cell["model"], cell["sampler"]): cell for summary in summaries for cell in summary["medians"]}


def ratio(cells, model, samplers):
    """A number, or why there is none."""
    after, before = (cells.get((model, sampler), {}).get("ess_per_evaluation") for sampler in samplers)
    if after is None or before is None:
        return "not run"
    return "failed" if not after else after / before if before else "base failed"


def what_ran(cell):
    def short(name):
        parts = dict(part.rpartition(" ")[::-2] for part in name.split(", "))
        kind = "leapfrog" if parts["surrogate"] == "target" else parts["integrator"]
        return ", ".join([kind, parts["metric"], *["warp"] * ("warp" in parts)])

    counts = cell["dynamics"]
    return "; ".join(short(name) + (f" ({n})" if len(counts) > 1 else "") for name, n in counts.items())


def show(label, figures):
    texts = (x if isinstance(x, str) else f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in figures)
    print("|", " | ".join([label, *texts]), "|")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="+")
    cells = read_cells(parser.parse_args().folders)
    models = [model for model, sampler in cells if sampler == DEFAULT]
    rows = {model: [ratio(cells, model, pair) for pair in RATIOS.values()] for model in models}
    show("Posterior", ["The defaults ran", *RATIOS])
    show("---", ["---", *["---:"] * len(RATIOS)])
    for model, row in rows.items():
        show(model.partition("-")[2] or model, [what_ran(cells[model, DEFAULT]), *row])
    columns = [[x for x in column if not isinstance(x, str)] for column in zip(*rows.values(), strict=True)]
    show("Geometric mean", ["", *(statistics.geometric_mean(column) if column else "" for column in columns)])
    show("Posteriors in it", ["", *map(len, columns)])


if __name__ == "__main__":
    main()
