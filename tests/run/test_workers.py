"""The order in which threads take the turns of a round's jobs."""

import threading
from functools import partial

import numpy as np

from stanbounce import TruncatedGaussian
from stanbounce.run.execution.workers import UNFINISHED, Threads

PATIENCE = 60  # Seconds. It runs out only if the test fails.


def test_a_job_that_was_held_up_catches_up_before_the_others_go_on():
    """One thread is held in `a` until the other is held in the third turn of `b`."""
    turns, others_ahead, caught_up = [], threading.Event(), threading.Event()

    def job(name, _handle):
        turns.append(name)
        turn = name, turns.count(name)
        if turn == ("a", 1):
            assert others_ahead.wait(PATIENCE)
        if turn == ("b", 3):
            others_ahead.set()
            assert caught_up.wait(PATIENCE)
        if turn == ("c", 3):
            caught_up.set()
        return name if turn[1] == 4 else UNFINISHED

    workers = Threads(TruncatedGaussian(np.zeros(1), np.eye(1)), 2)
    assert workers.run([partial(job, name) for name in "abc"], long=True) == list("abc")
    workers.close()
    assert "".join(turns[5:9]) == "baac"
