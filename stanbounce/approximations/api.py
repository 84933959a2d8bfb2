"""`optimize`, `laplace` and `pathfinder`."""

import os
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanbounce.approximations import ITERATIONS, PATHS, importance, lbfgs
from stanbounce.approximations import laplace as at_mode
from stanbounce.approximations import pathfinder as along_paths
from stanbounce.approximations.density import Density, Value
from stanbounce.errors import OptionError
from stanbounce.results.draws import Floats, MemoryDraws
from stanbounce.results.fit import Fit
from stanbounce.results.info import RunInfo
from stanbounce.run.api import report
from stanbounce.run.inits import read_inits, read_radius
from stanbounce.run.options import MOST_CHAINS, Options, parse, seed_or_random
from stanbounce.run.stored import origin
from stanbounce.stan.costs import Work
from stanbounce.stan.model import Model
from stanbounce.targets.stan import StanTarget

_Program = str | os.PathLike[str] | Model | Any
_Data = Mapping[str, Any] | str | os.PathLike[str] | None


class Optimum(dict[str, NDArray[Any]]):
    """Each variable at a mode, in its declared shape."""

    lp: float
    converged: bool
    seed: int
    warnings: list[str]


def optimize(
    program: _Program,
    data: _Data = None,
    *,
    jacobian: bool = False,
    iterations: int = ITERATIONS,
    seed: int | None = None,
    inits: Any = None,
    backend: str | None = Options.backend,
) -> Optimum:
    """Find a mode by L-BFGS: of the parameters as declared, or with `jacobian`, on the unconstrained scale.

    The result maps each variable to its value, and has `lp`, `converged`, `seed` and `warnings`. The other
    arguments are those of `sample`.
    """
    fit = report(fit_mode(**locals()))
    optimum = Optimum({name: fit[name][0, 0] for name in fit})
    optimum.lp, optimum.converged = float(fit.stats["lp"][0, 0]), fit.dynamics["converged"]
    optimum.seed, optimum.warnings = fit.seed, fit.warnings
    return optimum


def laplace(
    program: _Program,
    data: _Data = None,
    *,
    jacobian: bool = True,
    draws: int | None = Options.draws,
    seed: int | None = None,
    inits: Any = None,
    backend: str | None = Options.backend,
) -> Fit:
    """Find a mode as `optimize` does, and draw from the Gaussian that has the posterior's curvature there."""
    return report(fit_laplace(**locals()))


def pathfinder(
    program: _Program,
    data: _Data = None,
    *,
    paths: int = PATHS,
    draws: int | None = Options.draws,
    seed: int | None = None,
    inits: Any = None,
    backend: str | None = Options.backend,
) -> Fit:
    """Draw from the best Gaussian on each of several ways to a mode, and resample by importance."""
    return report(fit_pathfinder(**locals()))


@np.errstate(all="ignore")
def fit_mode(program: Any, data: Any, jacobian: bool, iterations: int, **given: Any) -> Fit:
    look = _open(program, data, jacobian, 1, given | {"draws": 1})
    value, _, ending = look.mode(_count("iterations", iterations, 10**9))
    notes, stats = [*filter(None, [ending.trouble])], np.array([[value.lp, 0]])
    return look.fit("optimize", value.point[None], stats, notes, converged=not notes)


@np.errstate(all="ignore")
def fit_laplace(program: Any, data: Any, jacobian: bool, **given: Any) -> Fit:
    look = _open(program, data, jacobian, 1, given)
    mode, _, ending = look.mode(ITERATIONS)
    curvature = at_mode.hessian(look.density, mode.point)
    points, log_q = at_mode.draw(mode.point, curvature, look.draws, look.rng)
    lps = look.density.at_rows(points)
    notes = [*filter(None, [ending.trouble]), *importance.doubts(lps - log_q)]
    return look.fit("laplace", points, np.column_stack([lps, log_q]), notes)


@np.errstate(all="ignore")
def fit_pathfinder(program: Any, data: Any, paths: int, **given: Any) -> Fit:
    look = _open(program, data, True, _count("paths", paths, MOST_CHAINS), given)
    found = along_paths.find(
        look.density, look.starts, look.rng, max(look.draws, along_paths.DRAWS), look.draws
    )
    return look.fit("pathfinder", found.points, found.stats[:, [1, 0]], found.notes)


def _count(name: str, value: Any, most: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not 1 <= int(value) <= most:
        raise OptionError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}.")
    return int(value)


def _open(program: Any, data: Any, jacobian: Any, starts: int, given: Mapping[str, Any]) -> "Look":
    options, _ = parse(given)
    if not isinstance(jacobian, bool | np.bool_):
        raise OptionError(f"jacobian must be True or False, not {jacobian!r}.")
    seed = seed_or_random(options.seed)
    model = origin.open_source(program, data, options.backend, seed, Work(options.draws))
    if not isinstance(model, Model):
        raise OptionError(f"{model.name} is not a Stan program, so it can only be sampled.")
    if not model.dimension:
        raise OptionError(f"{model.name} has no parameters, so it can only be sampled.")
    look = Look(model, seed, bool(jacobian), draws=options.draws)
    look.starts = look.start(options.inits, starts)
    return look


class Look:
    """What the methods share: a density, random numbers, starts, and the outputs at what they find."""

    starts: list[Value]

    def __init__(self, model: Model, seed: int, jacobian: bool, stream: int = 1, draws: int = 1) -> None:
        self.model, self.seed, self.draws, self._began = model, seed, draws, time.perf_counter()
        self.density, self.rng = Density(model, jacobian), np.random.default_rng([seed, stream])

    def start(self, inits: Any, count: int) -> list[Value]:
        values, radius = read_inits(inits, StanTarget(self.model), count), read_radius(inits)
        return [self.density.start(self.rng, init, radius) for init in values]

    def mode(self, iterations: int) -> lbfgs.Iterate:
        return deque(lbfgs.ascend(self.density, self.starts[0], lbfgs.Settings(iterations)), 1)[0]

    def fit(self, method: str, points: Floats, stats: Floats, notes: list[str], **facts: Any) -> Fit:
        """`stats` are the log densities of the posterior and of the approximation."""
        model, width = self.model, sum(variable.n_columns for variable in self.model.variables)
        outputs = StanTarget(model).open().outputs(points, np.arange(width), int(self.rng.integers(2**31)), 0)
        names = {"lp": "float64", "lp_approx": "float64"}
        info = RunInfo(model.name, model.variables, names, model.dimension, 1, 1, self.seed, "finished")
        info = replace(
            info,
            evaluations=self.density.evaluations,
            dynamics={"approximation": method, "evaluator": model._loaded.evaluator, **facts},
            timing=info.timing | {"sampling_wall": time.perf_counter() - self._began},
            notes=(*model.notes, *notes),
            failed_draws=outputs.n_failed,
            failures=(outputs.failure,),
        )
        table = np.hstack([stats, outputs.values])
        return Fit(info, MemoryDraws(table[:, None]), origin.origin_files(model).copy)
