"""A chain of the method `sample`, as the body of CmdStan's file."""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TextIO

import numpy as np

from stanbounce.approximations.density import Density
from stanbounce.cmdstan.call import Call, comments
from stanbounce.cmdstan.folder import write_whole
from stanbounce.cmdstan.sharing import Share
from stanbounce.cmdstan.tables import Table, read_inits
from stanbounce.results.draws import Floats, MemoryDraws
from stanbounce.results.fit import Fit
from stanbounce.results.mixing_warnings import mixing_warnings
from stanbounce.run import apart
from stanbounce.stan.backends.bridgestan import captured_prints
from stanbounce.stan.backends.rows import unconstrained
from stanbounce.stan.variables import Variable

# Just CmdStan's columns, since scripts count on there being seven. There is no tree, so its depth is 0.
STATS = {
    "lp__": "lp",
    "accept_stat__": "accept_stat",
    "stepsize__": "step_size",
    "treedepth__": "",
    "n_leapfrog__": "n_evaluations",
    "divergent__": "divergent",
    "energy__": "energy",
}
_METRIC_DRAWS = 200  # stanli unconstrains a draw more slowly than it is sampled.
_MOST_COMPARED = 500_000  # Numbers that a chain leaves for the others.


class Chains:
    def __init__(self, call: Call, share: Share, threads_per_chain: int) -> None:
        self._arguments = arguments = call.arguments
        self._call, self._share = call, share
        self._draws, thin = math.ceil(arguments["num_samples"] / arguments["thin"]), arguments["thin"]
        self._model = model = call.load(len(share.group) * self._draws, thin)
        # What a chain prints or writes on the side belongs to its own process.
        self.has_side_effects = model._loaded.prints or model._loaded.printed or arguments["diagnostic_file"]
        has_sums = any(word.startswith("reduce_sum") for word in model._loaded.outline.words)
        options = {
            "chains": len(share.group),
            "thin": thin,
            "seed": call.seed,
            "save_warmup": arguments["save_warmup"],
            "target_accept": share.target_accept,
            "threads_per_chain": threads_per_chain if has_sums and model.backend == "stanli" else 1,
        }
        with share.lock("warm-up"):
            if not (stored := share.folder / "warm-up.zip").exists():
                write_whole(stored, apart.warm_up(model, inits=read_inits(model, share.inits), **options))
        self._warm = apart.WarmedUp(model, stored)
        self._table = Table(list(STATS), model.variables, arguments["sig_figs"])

    def write(self, number: int, file: TextIO, on_draws: Callable[[int], object]) -> dict[str, Any]:
        """The rows and the comments among them. What else the chain has to report comes back."""
        arguments, place = self._arguments, number - self._share.group[0]
        on_draws(0)
        file.write(self._table.heading)
        count = math.ceil(arguments["num_warmup"] / arguments["thin"]) * arguments["save_warmup"]
        self._table.write(file, *self._columns(first := self._warm.warmup_rows(place, count)))
        fit = self._warm.chain(place, max(1, self._draws), on_draws)
        metric = self._metric(fit)
        file.write(comments(_adaptation(**metric)))
        self._table.write(file, *self._columns(rows := fit._draws.rows(0, self._draws)[:, 0]))
        if arguments["diagnostic_file"]:
            self._write_unconstrained(number, np.vstack([first, rows]))
        timing, chains = fit.timing, self._warm.info.chains
        # The clients add up the chains' times, so each has its share of the warm-up.
        warmup = timing["warmup_wall"] - self._warm.info.timing["warmup_wall"] * (1 - 1 / chains)
        seconds = {"Warm-up": warmup, "Sampling": timing["sampling_wall"]}
        warnings = [*fit.warnings, *self._disagreement(number, fit)] if self._draws else []
        return {"metric": metric, "warnings": warnings, "seconds": seconds | {"Total": sum(seconds.values())}}

    def _columns(self, rows: Floats) -> tuple[Floats, Floats]:
        names = list(self._warm.info.stats)
        stats = [rows[:, names.index(name)] if name else np.zeros(len(rows)) for name in STATS.values()]
        return np.column_stack(stats), rows[:, len(names) :]

    def _points(self, outputs: Floats) -> Floats:
        with self._model._loaded.pool.borrow() as instance:
            return unconstrained(instance, outputs[:, : instance.n_parameters]).values

    def _write_unconstrained(self, number: int, rows: Floats) -> None:
        """CmdStan's diagnostic file. Velocities are not kept, so its momenta are NaN."""
        (stats, outputs), density = self._columns(rows), Density(self._model)
        points, names = self._points(outputs), self._model._loaded.instance.names("param_unc_names")
        with captured_prints():
            slopes = np.reshape([-density(point).gradient for point in points], points.shape)
        titles = [*STATS, *(prefix + name for prefix in ("", "p_", "g_") for name in names)]
        table, call = Table(titles, (), self._arguments["sig_figs"]), self._call
        with call.for_each("diagnostic_file", call.ids)[number - call.ids[0]].open("w") as file:
            file.write(table.heading)
            table.write(file, stats, points, points * np.nan, slopes)

    def _metric(self, fit: Fit) -> dict[str, Any]:
        """What CmdStan's inverse metric estimates: the covariance on the unconstrained scale."""
        kind, size = self._arguments["metric"], self._model.dimension
        spread = np.eye(size) if kind == "dense_e" else np.ones(size)
        if size and kind != "unit_e":
            points = self._points(fit.columns("parameters")[1][0, :: math.ceil(fit.draws / _METRIC_DRAWS)])
            points = points[(np.abs(points) < 1e100).all(axis=1)]
            centred = points - points.sum(axis=0) / max(1, len(points))
            squares = centred.T @ centred if kind == "dense_e" else (centred**2).sum(axis=0)
            spread = (squares + 5e-3 * spread) / (len(points) + 5)  # Shrunk as Stan's is.
        step = float(fit.stats["step_size"][0, -1])
        return {
            "stepsize": step if step > 0 else 1.0 if size else math.nan,
            "metric_type": kind,
            "inv_metric": spread.tolist(),
        }

    def _disagreement(self, number: int, fit: Fit) -> Iterator[str]:
        """R-hat over this chain and those that have finished before it, for `lp__` and the parameters."""
        names, values = fit.columns("parameters")
        names = names[: _MOST_COMPARED // fit.draws]
        np.save(buffer := io.BytesIO(), np.column_stack([fit.stats["lp"][0], values[0, :, : len(names)]]))
        write_whole(self._share.folder / f"{number}.npy", buffer.getvalue())
        paths = sorted(self._share.folder.glob("*.npy"), key=lambda path: int(path.stem))
        # A chain with a later id may only have been drawn ahead, for a process that never comes.
        paths = [p for p in paths if int(p.stem) <= number or p.with_suffix(".taken").exists()]
        if len(paths) > 1:
            scalars = tuple(Variable(name, "parameters", "real", (), 1) for name in names)
            info = replace(fit._info, variables=scalars, stats={"lp": "float64"}, chains=len(paths))
            joint = MemoryDraws(np.stack(list(map(np.load, paths)), axis=1))
            for sentence in mixing_warnings(info, joint, None, 1):
                if not any(mixing_warnings(fit._info, fit._draws, None, 1)):
                    yield f"Over chains {', '.join(path.stem for path in paths)}: {sentence}"


def _adaptation(stepsize: float, metric_type: str, inv_metric: list[Any]) -> list[str]:
    lines = ["Adaptation terminated", f"Step size = {stepsize:g}"]
    if metric_type == "unit_e":
        return [*lines, "No free parameters for unit metric"]
    is_dense = metric_type == "dense_e"
    lines.append(f"{'Elements' if is_dense else 'Diagonal elements'} of inverse mass matrix:")
    return lines + [", ".join(f"{x:g}" for x in row) for row in (is_dense and inv_metric) or [inv_metric]]
