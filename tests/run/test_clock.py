import numpy as np
from numba.core import event

from stanbounce.run.execution import clock
from stanbounce.targets.native import Table


def test_compilation_is_left_out_of_a_lap(monkeypatch):
    seconds = np.zeros(2)  # Wall and CPU.
    monkeypatch.setattr(clock, "_now", seconds.copy)
    watch = clock.Clock()
    with watch:
        seconds += 1, 2
        with event.trigger_event("numba:compile"):
            seconds += 10, 5
            with event.trigger_event("numba:compile"):
                seconds += 20, 5
            assert (watch.is_compiling, watch.compiling_seconds) == (True, 30)
        seconds += 3, 4
        assert watch.lap() == (4, 6)
        seconds += 1, 1
        assert (watch.lap(), watch.is_compiling, watch.compiling_seconds) == ((1, 1), False, 30)


def test_compiling_a_c_function_is_noticed():
    def density(table, propto, jacobian, point, log_density, gradient, message):
        return 0

    watch = clock.Clock()
    with watch:
        Table([0]).density(density)
    assert watch.compiling_seconds > 0
