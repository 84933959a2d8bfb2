import threading

import numpy as np
import pytest
from fixtures.released_objects import Shifted, targets

import stanbounce
from stanbounce.run.stored.target_content import content_hash

STORED = {
    "dense_gaussian": "d4cfe6cc998f",
    "sparse_gaussian": "badf37e9f955",
    "operator_gaussian": "363af1379381",
    "dense_logistic": "05604083b8ac",
    "sparse_logistic": "b64817629715",
    "built_in_factors": "e3f9eb8a329e",
    "stan_factors": "61f13b260fde",
    "own": "25b110ae646b",
}


@pytest.mark.parametrize("name", STORED)
def test_hashes_are_those_that_stored_runs_hold(name):
    assert content_hash(targets()[name])[:12] == STORED[name]
    assert content_hash(targets(1e-3)[name])[:12] != STORED[name]


@pytest.mark.parametrize("change", [{"mean": 1}, {"lower": [0, -1]}, {"upper": 9}])
def test_every_argument_of_a_gaussian_counts(change):
    given = {"mean": 0, "precision": np.eye(2), "lower": 0} | change
    assert content_hash(stanbounce.TruncatedGaussian(**given))[:12] != STORED["dense_gaussian"]


def test_what_sampling_caches_does_not_count():
    target = targets()["dense_gaussian"]
    assert target.quadratic.conditional_scale.shape == (2,)
    assert content_hash(target)[:12] == STORED["dense_gaussian"]


def test_a_class_may_move_and_be_renamed():
    class Moved(Shifted):
        pass

    assert content_hash(Moved(0.0))[:12] == STORED["own"]


def test_attributes_of_any_kind_count():
    def hash_with(extra):
        target = Shifted(0.0)
        target.extra, target.lock, target.itself = extra, threading.Lock(), target
        return content_hash(target)

    extras = [None, 1, 1.5, "1", [1], [[1]], {"a": 1}, {"a": 2}, {2}, np.exp, np.log, range(2), range(3)]
    extras += [np.zeros((2, 3)), np.zeros((3, 2)), np.zeros(0), np.array(["a"]), np.array(["b"])]
    assert len(set(map(hash_with, extras))) == len(extras)
    assert hash_with({"a": 1, "b": np.int32(2)}) == hash_with({"b": 2, "a": 1})
