"""Helper threads: every call is made once, on threads that may, and nobody waits for ever."""

import threading
from contextlib import closing
from functools import partial

import numpy as np
import pytest

from stanbounce.geometry.map import Cloud
from stanbounce.geometry.selection import Fitted, refit
from stanbounce.geometry.warp.transform import Warp
from stanbounce.geometry.whitening import Whitening
from stanbounce.threads import pool
from stanbounce.threads.pool import ThreadPool, in_parts

PATIENCE = 60  # Seconds. Only a fault makes a test wait.


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(pool, "LEAST_SHARE", 0.0)


def meeting(size):
    """Calls that end only if that many threads make them at once."""
    barrier = threading.Barrier(size, timeout=PATIENCE)
    return [lambda: (barrier.wait(), threading.get_ident())[1]] * size


@pytest.mark.parametrize("size", [1, 2, 5])
def test_calls_that_share_in_turn_give_their_results_in_order(size):
    def leaves(path):
        if len(path) == 4:
            return [path]
        found = hands.share([partial(leaves, (*path, branch)) for branch in range(3)])
        return [leaf for some in found for leaf in some]

    with closing(ThreadPool(size)) as hands:
        for _ in range(30):
            assert leaves(()) == list(np.ndindex(3, 3, 3, 3))
    assert not [thread for thread in threading.enumerate() if thread.name == "stanbounce-helper"]


def test_a_thread_that_waits_helps_the_one_that_it_waits_for():
    first, _ = meeting(2)
    with closing(ThreadPool(2)) as hands:
        own, both = hands.share([first, lambda: (first(), hands.share(meeting(2)))[1]])
    assert own in both and len(set(both)) == 2


def test_a_narrow_batch_keeps_to_the_same_few_threads():
    with closing(ThreadPool(6)) as hands:
        few = set(hands.share(meeting(3), 3))
        assert len(set(hands.share(meeting(6)))) == 6
        for _ in range(20):
            assert set(hands.share(meeting(3), 3)) == few


def test_the_first_error_is_raised_once_every_call_has_ended():
    ended = []

    def call(number):
        ended.append(number)
        if number in (3, 6):
            raise ValueError(number)

    with closing(ThreadPool(3)) as hands:
        with pytest.raises(ValueError, match="3"):
            hands.share([partial(call, number) for number in range(9)])
        assert sorted(ended) == list(range(9))
        assert hands.share([int, float]) == [0, 0.0]


def test_helpers_ignore_the_overflows_that_their_caller_ignores():
    calls = [lambda call=call: (call(), np.geterr()["over"])[1] for call in meeting(2)]
    with closing(ThreadPool(2)) as hands, np.errstate(over="ignore"):
        assert hands.share(calls) == ["ignore"] * 2


@pytest.mark.parametrize("length", [0, 1, 3, 4, 50, 1001])
def test_parts_cover_their_range_once(eager, length):
    with closing(ThreadPool(3)) as hands, hands.at_hand():
        parts = in_parts(lambda part: range(length)[part], length)
    assert [item for part in parts for item in part] == list(range(length))
    assert (len(parts) > 1) == (length >= 3)
    assert in_parts(lambda part: part, length) == [slice(0, length)]


def test_a_fit_is_the_same_to_the_last_bit_with_helpers(eager):
    """Of a funnel with 400 effects, so that the threads really do work at once."""
    rng = np.random.default_rng(3)
    log_scale, effects = rng.standard_normal((300, 1)), rng.standard_normal((300, 400))
    pull = (effects**2 - 1).sum(1, keepdims=True) - log_scale
    cloud = Cloud(
        np.hstack([log_scale, effects * np.exp(log_scale)]), np.hstack([pull, -effects * np.exp(-log_scale)])
    )

    def fitted():
        with np.errstate(all="ignore"):
            whitening = refit(cloud, Fitted(Whitening.unit(401), np.inf, None), True).whitening
        assert whitening.part(Warp)
        found = whitening.whiten(*cloud)
        return *found, whitening.to_points(found.positions), whitening.to_positions(cloud.points)

    expected = fitted()
    with closing(ThreadPool(4)) as hands, hands.at_hand():
        for _ in range(3):
            np.testing.assert_equal(fitted(), expected)
        assert len(hands._helpers) == 3
