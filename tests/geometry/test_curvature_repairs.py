"""A curvature that is indefinite, or too dense, is changed as little as will do."""

import numpy as np
from scipy import linalg, sparse

from stanbounce.geometry.conditional.blocks import strong_pattern, within_blocks
from stanbounce.geometry.conditional.convexity import convexified

PAIRS = np.kron(np.eye(100), np.ones((2, 2)))
WEAKLY_JOINED = 0.3 * np.eye(200) + 0.7 * PAIRS + 0.01


def test_only_the_negative_eigenvalue_is_lifted():
    saddle, bowl = [[1.0, 3.0], [3.0, 1.0]], [[1.0, 0.5], [0.5, 1.0]]
    added = convexified(sparse.coo_array(linalg.block_diag(saddle, bowl)), np.ones(4))
    np.testing.assert_allclose(added.toarray(), linalg.block_diag([[1, -1], [-1, 1]], np.zeros((2, 2))))


def test_a_band_stays_a_band():
    band = sparse.diags_array([2.0, 1.0, 2.0], offsets=[-1, 0, 1], shape=(30, 30))
    assert not convexified(band.tocoo(), np.ones(30)).toarray().any()


def test_blocks_keep_the_strong_couplings_and_all_of_a_value_that_is_apart():
    curvature = sparse.coo_array(WEAKLY_JOINED)
    kept = within_blocks(curvature, np.ones(200), np.arange(200) == 0).reshape(200, 200)
    assert kept[0].all()
    np.testing.assert_array_equal(kept[1:, 1:], PAIRS[1:, 1:])


def test_probes_find_the_same_blocks():
    ones = np.ones(200)
    found = strong_pattern(lambda rows: rows @ WEAKLY_JOINED, ones, np.arange(200), ones, ones)
    np.testing.assert_array_equal(found.toarray(), PAIRS)
