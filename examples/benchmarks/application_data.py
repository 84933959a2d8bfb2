"""What the applications' benchmarks and tests share: simulated data, and Stan's NUTS on the same models."""

from pathlib import Path

import dendropy
import numpy as np
from scipy import sparse
from scipy.special import expit

from stanbounce import Model
from stanbounce.benchmark.samplers.stan_nuts import load_stanli
from stanbounce.gibbs.phylogenetic.newick import read_tree
from stanbounce.gibbs.phylogenetic.traits import read_traits
from stanbounce.results.diagnostics import ess_bulk

PROGRAMS = Path(__file__).parents[2] / "stan_models" / "applications"
CONSTANT = 1e-9  # Stan rounds the diagonal of a correlation matrix.


def simulate_logistic(rows, columns, density, seed):
    """Indicators as in health records: a few are common and most are rare, and some rows have many more.

    One coefficient in fifty is not zero, and at least three.
    """
    rng = np.random.default_rng(seed)
    shares = rng.beta(0.5, 0.5 * (1 - density) / density, columns)
    burden = rng.gamma(4, 1 / 4, rows)
    members = [np.flatnonzero(rng.random(rows) < share * burden).astype(np.int32) for share in shares]
    starts = np.cumsum([0, *map(len, members)]).astype(np.int32)
    X = sparse.csc_array((np.ones(starts[-1]), np.concatenate(members), starts), (rows, columns)).tocsr()
    beta, signals = np.zeros(columns), max(3, columns // 50)
    beta[:signals] = rng.normal(0, min(1, 1.5 / np.sqrt(signals * density)), signals)
    predictor = X @ beta
    return X, rng.random(rows) < expit(predictor - predictor.mean() - 1)


def simulate_collinear(rows, columns, correlation, seed):
    """Gaussian columns in four groups, with this correlation within each. Five coefficients are not zero."""
    rng = np.random.default_rng(seed)
    shared = rng.standard_normal((rows, 4))[:, np.arange(columns) % 4]
    X = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.standard_normal((rows, columns))
    return X, rng.random(rows) < expit(X[:, :5] @ rng.normal(0, 0.8, 5) - 1)


def logistic_stan_data(X, y, exponent, global_scale=None, intercept=True):
    X = sparse.csr_array(X)
    return {
        "N": X.shape[0],
        "K": X.shape[1],
        "entries": X.nnz,
        "X_values": X.data,
        "X_columns": X.indices + 1,
        "X_starts": X.indptr + 1,
        "y": np.asarray(y, int),
        "exponent": exponent,
        "fixed_scale": global_scale or 0,
        "has_intercept": int(intercept),
    }


def tip_covariance(path):
    """Densely, from the definition, with the tips in the order of the file."""
    tree = dendropy.Tree.get(path=path, schema="newick")
    place = {tip: number for number, tip in enumerate(tree.leaf_node_iter())}
    shared = np.zeros((len(place), len(place)))
    for node in tree.preorder_node_iter(lambda node: node.parent_node):
        below = [place[tip] for tip in node.leaf_iter()]
        shared[np.ix_(below, below)] += node.edge.length
    return 1 + shared / shared.max()


def simulate_probit(folder, taxa, binary, continuous, seed, unobserved=0.04):
    """Write a tree and a table in which neighbouring traits are correlated, and return their paths."""
    rng = np.random.default_rng(seed)
    lineages, height = [(f"t{tip}", 0.0) for tip in range(taxa)], 1.0
    while len(lineages) > 1:
        height += rng.exponential(1 / len(lineages))
        joined = [lineages.pop(rng.integers(len(lineages))) for _ in range(2)]
        lineages.append((f"({','.join(f'{text}:{height - born:.6f}' for text, born in joined)})", height))
    tree, table = Path(folder) / "tree.nwk", Path(folder) / "traits.csv"
    tree.write_text(lineages[0][0] + ";\n")

    order = np.arange(binary + continuous)
    between_traits = np.linalg.cholesky(0.5 ** abs(order[:, None] - order))
    noise = rng.standard_normal((taxa, len(order)))
    values = np.linalg.cholesky(tip_covariance(tree) - 1) @ noise @ between_traits.T
    values[:, :binary] = values[:, :binary] > 0
    lines = [",".join(["taxon", *(f"trait_{trait + 1}" for trait in order)])]
    for name, row in zip(read_tree(tree).taxa, values, strict=True):
        lines.append(
            ",".join([name, *("" if rng.random() < unobserved else f"{value:.4g}" for value in row)])
        )
    table.write_text("\n".join(lines) + "\n")
    return tree, table


def probit_stan_data(tree, table):
    traits = read_traits(table, read_tree(tree).taxa)
    cells = traits.values.ravel(order="F")
    unobserved = np.isnan(cells)
    signed = np.repeat(traits.binary, len(traits.values)) & ~unobserved
    return {
        "N": len(traits.values),
        "M": len(traits.names),
        "tip_covariance": tip_covariance(tree),
        "C": np.count_nonzero(~traits.binary),
        "continuous_traits": np.flatnonzero(~traits.binary) + 1,
        "measured": np.where(signed | unobserved, 0, cells),
        "S": np.count_nonzero(signed),
        "signed_cells": np.flatnonzero(signed) + 1,
        "signs": 2 * cells[signed] - 1,
        "U": np.count_nonzero(unobserved),
        "unobserved_cells": np.flatnonzero(unobserved) + 1,
    }


def all_ess(draws):
    """The bulk ESS of each element of (chain, draw, ...) that is not constant, or NaN if there is none."""
    columns, sizes = draws.reshape(*draws.shape[:2], -1), []
    for part in np.array_split(columns, min(1 + columns.size // 10**6, columns.shape[2]), axis=2):
        varying = np.ptp(part, axis=(0, 1)) > CONSTANT * np.abs(part).max(axis=(0, 1))
        sizes.extend(ess_bulk(part[..., varying]) if varying.any() else [])
    return np.array(sizes or [np.nan])


def least_ess(draws):
    return all_ess(draws).min()


def nuts(program, data, names, settings):
    """Stan's NUTS with its defaults: the draws of the named variables, and what they cost."""
    model = Model(PROGRAMS / f"{program}.stan", data)
    return load_stanli(model, "diag_e").sample(settings, [v for v in model.variables if v.name in names])
