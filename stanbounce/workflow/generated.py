"""`generate_quantities`."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stanbounce.errors import OptionError, StanBounceError
from stanbounce.results import foreign
from stanbounce.results.draws import STORED_FLOAT, WINDOW_BYTES, Floats
from stanbounce.results.fit import Fit
from stanbounce.results.info import RunInfo, column_numbers, select
from stanbounce.results.loading import as_fit
from stanbounce.results.rounding import unrounded_columns
from stanbounce.results.storage.reader import DATA, as_folder
from stanbounce.run.api import report
from stanbounce.run.driver import output_seeds
from stanbounce.run.execution.workers import Threads
from stanbounce.run.options import Options, available_cores, parse, seed_or_random
from stanbounce.run.stored import origin
from stanbounce.run.stored.sinks import MemorySink
from stanbounce.stan.model import Model
from stanbounce.targets.base import Handle, Outputs
from stanbounce.targets.stan import StanTarget
from stanbounce.workflow.stored_draws import parameter_columns, parameters_of, points_at

_ROUND = 100  # Draws of each chain, between which Ctrl-C is heard.


def generate_quantities(
    program: str | os.PathLike[str] | Model | Any,
    data: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    *,
    fit: Fit | str | os.PathLike[str] | Any,
    seed: int | None = None,
    cores: int | None = None,
    keep: str | Iterable[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool | None = Options.overwrite,
    backend: str | None = Options.backend,
) -> Fit:
    """Run a program's transformed parameters and generated quantities on earlier draws.

    `fit` is a `Fit`, a run's folder, Stan CSV files, a cmdstanpy fit, ArviZ's data or a mapping of arrays.
    Each of the program's parameters takes the draws of the fit's variable of that name. Without `data`, the
    program gets the fit's, if stanbounce made it. The result has the program's variables and the fit's
    sampler statistics. The other arguments are those of `sample`.
    """
    return report(generate(**locals()))


def generate(program: Any, data: Any = None, *, fit: Any, **given: Any) -> Fit:
    """`generate_quantities`, without its report."""
    options, _ = parse(given)
    are_folders = isinstance(fit, str | os.PathLike) and options.output is not None
    if are_folders and as_folder(fit).resolve() == as_folder(options.output).resolve():
        raise OptionError("output is the fit's own folder, whose run would be lost. Choose another.")
    arrays = foreign.arrays_in(fit)
    fit = None if arrays is not None else foreign.from_files(fit) or as_fit(fit, "fit")
    stored = fit._checkpoint() if fit else {}
    if data is None and isinstance(program, str | os.PathLike) and DATA in stored:
        data = stored[DATA].decode()
    model = origin.open_source(
        program, data, options.backend, origin.stored_seed(stored) if stored else options.seed
    )
    if not isinstance(model, Model):
        raise OptionError(f"{model.name} is not a Stan program, so it has no generated quantities.")
    if arrays is not None:
        fit = foreign.from_arrays(arrays, parameters_of(model))
    run, files = _Generation(model, fit, options), origin.origin_files(model)
    if options.output is None:
        sink = MemorySink(run.info, fit.draws)
        for rows in run.rounds():
            sink.append(rows, fit.draws)
        return Fit(run.info, sink.draws(), files.copy)
    from stanbounce.results.storage.writer import Writer

    rounds = run.rounds()
    first = next(rounds)  # Most mistakes show here, before anything in the folder is replaced.
    with Writer.create(options.output, run.info, {}, overwrite=options.overwrite) as writer:
        try:
            writer.append(first)
            for rows in rounds:
                writer.append(rows)
        except (StanBounceError, KeyboardInterrupt):
            writer.discard()
            raise
        writer.commit(run.info, files)
        return Fit(run.info, writer.draws(), files.copy)


class _Generation:
    """`info` describes the rows that `rounds` has given so far."""

    def __init__(self, model: Model, fit: Fit, options: Options) -> None:
        self._model, self._fit, self._cores = model, fit, options.cores or available_cores()
        self._stored = parameter_columns(fit, model)
        self.info: RunInfo = replace(
            fit._info,
            name=model.name,
            variables=model.variables if options.keep is None else select(model.variables, options.keep),
            seed=seed_or_random(options.seed),
            notes=tuple(dict.fromkeys([*fit._info.notes, *model.notes])),
            failed_draws=0,
            unkept=(),
            warmup_draws=0,
            failures=("",) * fit.chains,
        )
        places = column_numbers(model.variables)
        self._kept = np.concatenate([np.empty(0, np.int64), *(places[v.name] for v in self.info.variables)])

    def rounds(self) -> Iterator[Floats]:
        """The new table (draw, chain, column), a few draws at a time."""
        fit, seeds = self._fit, output_seeds(self.info)
        widest = max(self.info.width, fit._info.width)
        length = min(_ROUND, max(1, WINDOW_BYTES // (fit.chains * widest * STORED_FLOAT.itemsize)))
        with closing(Threads(StanTarget(self._model), self._cores)) as workers:
            for first in range(0, fit.draws, length):
                old = fit._draws.rows(first, min(first + length, fit.draws))
                jobs = [
                    partial(self._outputs, old[:, i, self._stored], s, first) for i, s in enumerate(seeds)
                ]
                outputs, info = workers.run(jobs), self.info
                self.info = replace(
                    info,
                    failed_draws=info.failed_draws + sum(int(o.n_failed) for o in outputs),
                    failures=tuple(a or o.failure for a, o in zip(info.failures, outputs, strict=True)),
                )
                new = np.stack([o.values for o in outputs], axis=1)
                yield np.concatenate([old[:, :, : len(info.stats)], new], axis=2)

    def _outputs(self, parameters: Floats, seed: int, first: int, handle: Handle) -> Outputs:
        """The parameters are the stored numbers, which the way through Stan's transforms may round."""
        count, parameters = len(self._stored), unrounded_columns(self._model, parameters)
        columns = np.concatenate([np.arange(count), self._kept[self._kept >= count]])
        outputs = handle.outputs(points_at(self._model, parameters), columns, seed, first)
        scale = np.abs(parameters).max(axis=1, keepdims=True, initial=1.0)
        unchanged = (np.abs(outputs.values[:, :count] - parameters) < 1e-6 * scale).all(0)
        for name, own in column_numbers(parameters_of(self._model)).items():
            if not unchanged[own].all():
                raise OptionError(
                    f"A draw of {name!r} breaks the constraint that {self._model.name} declares, or is too "
                    "near its edge to be used. Declare it there without the constraint."
                )
        values = np.hstack([parameters[:, self._kept[self._kept < count]], outputs.values[:, count:]])
        return outputs._replace(values=values)
