"""Each of the default sampler's moves, against exact draws from the model."""

import numpy as np
import pytest
from known import z_limit
from scipy import special, stats

from stanbounce.compilation.decorators import compiled_entry
from stanbounce.gibbs.phylogenetic.clade_moves import move_clades
from stanbounce.gibbs.phylogenetic.newick import read_tree
from stanbounce.gibbs.phylogenetic.normal_cdf import log_probability, positive_normal, rough_slope
from stanbounce.gibbs.phylogenetic.parameter_expansion import frame_of, move_covariance, potential
from stanbounce.gibbs.phylogenetic.sweep import plan_of
from stanbounce.gibbs.phylogenetic.tip_model import TipModel
from stanbounce.gibbs.phylogenetic.trait_moves import move_traits
from stanbounce.gibbs.phylogenetic.traits import Traits
from stanbounce.gibbs.phylogenetic.tree_passes import precision_times

# With a polytomy, close sisters, and a tip and an inner branch of length zero.
AWKWARD = "((a:1,b:0,c:2.5):0.5,((d:0.1,h:0.05):1.7,(e:0.2,f:3):0):1,g:4);"
CASES = {"awkward": (AWKWARD, [1, 0, 1, 1]), "more traits than taxa": ("((a:1,b:2):1,c:1);", [1, 1, 0, 1])}
REPLICATES, REPEATS = 3000, 4


def move(name, plan, values, covariance, rng):
    if name == "clades":
        move_clades(plan.tour, values, covariance, 2.0, rng)
    elif name == "traits":
        move_traits(plan.regression, values, covariance, np.tile([0.3, 0.3], (plan.binary.sum(), 1)), rng)
    else:
        move_covariance(plan.tour.contrasts, plan.binary, values, covariance, 0.25, rng)


def prior_covariance(binary, rng):
    """The correlations of a Wishart matrix with one more degree of freedom than rows are LKJ(1)."""
    root = rng.standard_normal((len(binary), len(binary) + 1))
    root *= (np.exp(rng.normal(0, 0.5, len(binary)) * ~binary) / np.linalg.norm(root, axis=1))[:, None]
    return root @ root.T


def features(values, covariance, tip_root):
    factor, pairs = np.linalg.cholesky(covariance), np.triu_indices(len(covariance))
    white = np.linalg.solve(tip_root, np.linalg.solve(factor, values.T).T)
    spectrum = np.log(np.linalg.eigvalsh(covariance))
    matrices = np.tanh(covariance) ** 2, white.T @ white, np.tanh(values.T @ values / len(values)) ** 2
    return np.hstack(
        [spectrum, (white**2).sum(axis=1), np.abs(values).mean(axis=1), *(m[pairs] for m in matrices)]
    )


@pytest.mark.parametrize("name", ["clades", "traits", "covariance"])
@pytest.mark.parametrize("case", CASES)
def test_a_move_leaves_exact_draws_exact(tmp_path, case, name):
    (path := tmp_path / "tree.nwk").write_text(CASES[case][0])
    tree, binary, rng = read_tree(path), np.array(CASES[case][1], bool), np.random.default_rng(1)
    tip_root = np.linalg.cholesky(np.linalg.inv(precision_times(tree.contrasts, np.eye(len(tree.taxa)))))
    shape = len(tree.taxa), len(binary)
    blank, changes, moved = (
        plan_of(TipModel(tree, Traits(tuple("pqrs"), np.ones(shape) * (2 - binary)))),
        [],
        0,
    )
    for _ in range(REPLICATES):
        covariance = prior_covariance(binary, rng)
        values = tip_root @ rng.standard_normal(shape) @ np.linalg.cholesky(covariance).T
        signs = np.ascontiguousarray((np.sign(values) * (rng.random(shape) < 0.8))[:, binary])
        plan = blank._replace(
            tour=blank.tour._replace(signs=signs), regression=blank.regression._replace(signs=signs.T.copy())
        )
        before, measured = features(values, covariance, tip_root), values[:, ~binary]
        for _ in range(REPEATS):
            move(name, plan, values, covariance, rng)
        assert (signs * values[:, binary]).min() >= 0 and (values[:, ~binary] == measured).all()
        assert np.abs(covariance.diagonal()[binary] - 1).max() < 1e-12
        changes.append(features(values, covariance, tip_root) - before)
        moved += np.abs(changes[-1][: len(binary)] if name != "clades" else changes[-1]).max() > 0.01
    changes = np.array(changes)
    changes = changes[:, changes.std(axis=0) > 1e-9]
    assert moved > 0.8 * REPLICATES
    assert np.abs(changes.mean(axis=0) / stats.sem(changes)).max() < z_limit(6 * changes.shape[1])


def test_the_expanded_covariance_gradient(tmp_path):
    (path := tmp_path / "tree.nwk").write_text(AWKWARD)
    rng, lower = np.random.default_rng(1), np.tril_indices(3)
    frame = frame_of(read_tree(path).contrasts, np.array([True, False, True]), rng.standard_normal((8, 3)))

    def at(position):
        triangle = np.zeros((3, 3))
        triangle[lower] = position
        np.fill_diagonal(triangle, np.exp(triangle.diagonal()))
        return potential(frame, triangle)

    position = rng.standard_normal(6)
    slopes = [(at(position + nudge)[0] - at(position - nudge)[0]) / 2e-6 for nudge in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(at(position)[1][lower], slopes, 1e-5, 1e-5)


@compiled_entry
def normal_functions(scores, rng):
    return (
        log_probability(scores),
        rough_slope(scores[0]),
        [positive_normal(scores[0], rng) for _ in range(5000)],
    )


@pytest.mark.parametrize("score", [-300.0, -21.0, -19.0, -2.0, -0.1, 0.4, 7.0, 50.0])
def test_the_normal_functions(score):
    total, slope, draws = normal_functions(np.full(400, score), np.random.default_rng(1))
    assert total == pytest.approx(400 * special.log_ndtr(score), rel=1e-11, abs=1e-11)
    assert slope == pytest.approx(np.exp(stats.norm.logpdf(score) - special.log_ndtr(score)), 0.01, 1e-6)
    assert stats.kstest(draws, stats.truncnorm(-score, np.inf, score).cdf).pvalue > 1e-4
