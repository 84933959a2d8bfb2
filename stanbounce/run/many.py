"""One program fitted to many data sets."""

import logging
import math
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from typing import Any

from stanbounce.errors import DataError, OptionError, SamplingError, StanBounceError, StorageError
from stanbounce.results.fit import Fit
from stanbounce.results.loading import as_fit
from stanbounce.results.storage.reader import MANIFEST, as_folder
from stanbounce.run.api import report, sample_quietly
from stanbounce.run.inits import portable
from stanbounce.run.options import parse, seed_or_random
from stanbounce.stan.data.reading import read_values
from stanbounce.stan.file_text import absolute
from stanbounce.stan.model import Model
from stanbounce.stan.source import Source
from stanbounce.stan.upgrading import upgraded


@dataclass(frozen=True)
class _Task:
    """A whole run, which refers to no file."""

    code: str
    name: str
    data: Any
    options: dict[str, Any]

    def __call__(self) -> Fit | StanBounceError:
        try:
            backend, seed = self.options["backend"], self.options["seed"]
            model = Model.from_source(self.code, self.data, self.name, backend, seed=seed)
            fit = sample_quietly(model, **self.options)
        except StanBounceError as error:
            return error
        fit.warnings  # noqa: B018 (computed here, in parallel, and sent back with the fit)
        return fit


def sample_many(
    program: str | os.PathLike[str], datasets: Iterable[Any], **options: Any
) -> list[Fit | StanBounceError]:
    """Fit a `.stan` program to each data set, a mapping or a path. The options are those of `sample`.

    With `executor`, each fit is one task on the Dask cluster. Data set `i`, counted from 0, gives the draws
    of `sample(program, datasets[i], seed=seed + i)`, and with `output` it is saved in the subfolder `i`.
    One that fails does not cost the others: its error is logged, and takes its place in the list. If all
    fail, the first error is raised.
    """
    parsed, _ = parse(options)
    if not isinstance(program, str | os.PathLike):
        raise OptionError(f"sample_many needs the path of a .stan file, not {program!r}.")
    if isinstance(datasets, Mapping | str | os.PathLike) or not isinstance(datasets, Iterable):
        raise OptionError("datasets must be a list of data sets, each a mapping or a path.")
    path, datasets, seed = absolute(program), list(datasets), seed_or_random(parsed.seed)
    code = upgraded(Source.from_file(path)).code
    folders = _folders(parsed.output, len(datasets), parsed.overwrite)
    shared = options | {"backend": parsed.backend, "executor": None, "output": None}
    if parsed.tuning is not None:
        shared["tuning"] = as_fit(parsed.tuning, "tuning")
    if parsed.executor is not None:
        shared |= {"cores": 1, "progress": False, "inits": portable(parsed.inits)}
    tasks = [_Task(code, path.stem, data, shared | {"seed": seed + i}) for i, data in enumerate(datasets)]
    outcomes: Iterator[tuple[int, Fit | StanBounceError]] = enumerate(task() for task in tasks)
    if parsed.executor is not None:
        outcomes = _on_cluster(tasks, parsed.executor, parsed.max_time)
    results = {}
    for i, result in outcomes:
        results[i] = result
        if isinstance(result, Fit):
            report(result, f"Data set {i}: ")
            if folders:
                result.save(folders[i], overwrite=parsed.overwrite)
        else:
            logging.getLogger("stanbounce").error("Data set %d failed: %s", i, result)
    if isinstance(first := results.get(0), StanBounceError) and not any(
        isinstance(r, Fit) for r in results.values()
    ):
        raise first
    return [results[i] for i in range(len(tasks))]


def _folders(output: Any, count: int, overwrite: bool) -> list[os.PathLike[str]]:
    folders = [] if output is None else [as_folder(output) / str(i) for i in range(count)]
    for folder in folders:
        if not overwrite and (folder / MANIFEST).exists():
            raise StorageError(f"{folder} already holds a run. Choose another output, or overwrite=True.")
    return list(folders)


def _on_cluster(
    tasks: list[_Task], client: Any, max_time: float | None
) -> Iterator[tuple[int, Fit | StanBounceError]]:
    from stanbounce.run.execution.cluster import cluster_errors

    executor, places = client.get_executor(pure=False), {}
    try:
        for i, task in enumerate(tasks):
            try:
                sent = replace(task, data=dict(read_values(task.data, "data", DataError).items))
                with cluster_errors():
                    places[executor.submit(_Task.__call__, sent)] = i
            except StanBounceError as error:
                yield i, error
        yield from _outcomes(places, client, max_time)
    finally:
        for future in places:
            future.cancel()


def _outcomes(
    places: Mapping[Future[Any], int], client: Any, max_time: float | None
) -> Iterator[tuple[int, Fit | StanBounceError]]:
    """A fit's `max_time` counts from its own start, so only the time with no workers is limited here."""
    from stanbounce.run.execution.cluster import cluster_errors

    pending, staffed = set(places), time.monotonic()
    while pending:
        done, pending = wait(pending, timeout=0.25, return_when=FIRST_COMPLETED)
        for future in done:
            try:
                with cluster_errors():
                    outcome = future.result()
            except StanBounceError as error:
                outcome = error
            yield places[future], outcome
        try:
            with cluster_errors():
                staffed = time.monotonic() if max_time is None or done or client.nthreads() else staffed
            if time.monotonic() - staffed > (max_time or math.inf):
                raise SamplingError("max_time ran out while the Dask cluster had no workers.")
        except SamplingError as error:
            yield from [(places[future], error) for future in pending]
            return
