"""On the first run ever, spare cores compile what comes later while this one compiles what comes first."""

from contextlib import suppress
from typing import Any

import numpy as np

from stanbounce.compilation.ahead import Job
from stanbounce.compilation.decorators import Floats
from stanbounce.compilation.disk_cache import compile_ahead
from stanbounce.dynamics import chain
from stanbounce.dynamics.kernel import Kernel
from stanbounce.geometry.low_rank import LowRank
from stanbounce.geometry.map import Cloud, Map
from stanbounce.geometry.selection import Fitted, refit
from stanbounce.geometry.whitening import Whitening
from stanbounce.results import diagnostics, mixing_loops
from stanbounce.run.options import available_cores
from stanbounce.targets import stan_calls
from stanbounce.targets.base import HaltedError, Handle, NativeDensity, Outputs, Target


def compile_on_spare_cores(target: object) -> None:
    """Gibbs samplers, and targets between walls, may never need the stepped chain."""
    if isinstance(target, Target) and target.dimension and target.walls is None:
        jobs = Job(chain.run, rehearse_chain), Job(stan_calls.write_outputs, rehearse_outputs)
        if available_cores() <= 2:  # A third process would only slow down the one that everything waits for.
            compile_ahead(*jobs, meanwhile=[rehearse_fits, rehearse_diagnostics])
            return
        compile_ahead(*jobs, meanwhile=[rehearse_fits])
    compile_ahead(Job(mixing_loops.diagnose, rehearse_diagnostics))


class _Halted(Handle):
    """Compiled code takes it for any other handle, and stops before the first evaluation."""

    native = NativeDensity(0, 0, 0)

    def __init__(self) -> None:
        super().__init__()
        self.halt[0] = 1

    def initial_point(self, *_: Any, **__: Any) -> Floats:
        raise HaltedError

    def outputs(self, *_: Any, **__: Any) -> Outputs:
        raise HaltedError


def rehearse_chain() -> None:
    """Stepped dynamics with a fixed travel time all share this code, and warm-up explores with it."""
    # Warm-up needs these sooner, and they share some of their code with the chain.
    Map.apply(LowRank(np.ones((1, 1)), np.ones(1)), np.zeros(1))
    kernel = Kernel(
        "target", "midpoint", "single", np.zeros(1, np.int64), "unit", Whitening.unit(1), 1.0, 1.0
    )
    origin = np.zeros(1)
    state = chain.ChainState(origin, origin, origin, 0.0, chain.save_stream(np.random.default_rng(0)), 0)
    with suppress(HaltedError):
        chain.advance(_Halted(), kernel, state, 1)


def rehearse_fits() -> None:
    """On draws of a funnel, which needs a warp."""
    log_scale, effect = np.random.default_rng(0).standard_normal((2, 200))
    points = np.column_stack([log_scale, effect * np.exp(log_scale)])
    gradients = np.column_stack([effect**2 - 1 - log_scale, -effect * np.exp(-log_scale)])
    with np.errstate(all="ignore"):
        whitening = refit(Cloud(points, gradients), Fitted(Whitening.unit(2), np.inf, None), True).whitening
    whitening.native()


def rehearse_diagnostics() -> None:
    diagnostics.mixing(np.arange(diagnostics.FEWEST_DRAWS).reshape(1, -1, 1))


def rehearse_outputs() -> None:
    """Of no draws, so that nothing is called."""
    rows, counts = np.empty((0, 0)), np.zeros(1, np.int64)
    writer, state = stan_calls.Writer(0, 0, 0, 0, 0, stan_calls.NO_RANDOMNESS, True), np.zeros(0, np.uint64)
    stan_calls.write_outputs(writer, state, rows, np.uint64(0), counts, np.empty(0), (0, 0), counts, counts)
