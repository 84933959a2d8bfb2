"""Peak memory and speed on a large truncated Gaussian with a sparse precision.

python examples/benchmarks/sparse_gaussian.py            # a TruncatedGaussian
python examples/benchmarks/sparse_gaussian.py --stan     # the same, recognised from a Stan program

The values form a grid of rows and columns, each correlated with its neighbours and held to a random sign.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import stanbounce
from stanbounce.run.options import Options

PROGRAM = """
data {
  int d; int n; vector[n] w; array[n] int i; array[n] int j;
  vector[d] low; vector[d] high;
}
parameters { vector<lower=low, upper=high>[d] x; }
model { target += -0.5 * dot_product(w, x[i] .* x[j]); }
"""


def chain_precision(size, rho):
    diagonal = np.r_[1.0, np.full(size - 2, 1 + rho**2), 1.0]
    return sparse.diags_array([-rho, diagonal, -rho], offsets=[-1, 0, 1], shape=(size, size)) / (1 - rho**2)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=535)
    parser.add_argument("--columns", type=int, default=21)
    parser.add_argument("--draws", type=int, default=Options.draws)
    parser.add_argument("--stan", action="store_true")
    arguments = parser.parse_args()
    precision = sparse.kron(
        chain_precision(arguments.rows, 0.7), chain_precision(arguments.columns, 0.5), "csr"
    )
    precision.eliminate_zeros()
    d = precision.shape[0]
    positive = np.random.default_rng(1).random(d) < 0.5
    lower, upper = np.where(positive, 0, -np.inf), np.where(positive, np.inf, 0)
    with tempfile.TemporaryDirectory() as folder:
        target = stanbounce.TruncatedGaussian(0.0, precision, lower=lower, upper=upper)
        if arguments.stan:
            (path := Path(folder) / "grid.stan").write_text(PROGRAM)
            entries = precision.tocoo()
            rows = {"w": entries.data, "i": entries.row + 1, "j": entries.col + 1}
            target = stanbounce.Model(path, {"d": d, "n": precision.nnz, "low": lower, "high": upper} | rows)
        started = time.process_time()
        fit = stanbounce.sample(target, draws=arguments.draws, seed=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{d:,} dimensions, {fit.chains} chains of {fit.draws:,} draws: {fit.dynamics}")
    print(f"{time.process_time() - started:.0f} CPU seconds with diagnostics, {len(fit.warnings)} warnings")
    print(f"Peak memory: {peak / 1e6:.0f} MB; the draws take {fit.chains * fit.draws * d * 8 / 1e6:.0f}")


if __name__ == "__main__":
    main()
