"""Where tasks run: in processes on this machine, or in processes beside the workers of a Dask cluster."""

import atexit
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from stanbounce.benchmark.environment import environment
from stanbounce.benchmark.measurement import Result
from stanbounce.benchmark.suite.definition import Task
from stanbounce.benchmark.suite.isolation import Outcome, Pool
from stanbounce.errors import OptionError, SamplingError, require

Outcomes = Generator[tuple[Task, Outcome], None, None]

# Used only inside a Dask worker, where it outlives each task. It starts no process until then.
_dask_pool = Pool()
atexit.register(_dask_pool.close)


def run_locally(tasks: Sequence[Task], workers: int) -> Outcomes:
    """Each task's outcome, as it finishes. Closing the generator abandons the rest."""
    pool, threads = Pool(), ThreadPoolExecutor(workers)
    try:
        futures = {threads.submit(pool.run, task): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        pool.close()


def run_on_cluster(tasks: Sequence[Task], cluster: AbstractContextManager[Any]) -> Outcomes:
    """As `run_locally`. Dask gives the tasks of a lost worker to another, and a seed gives the same draws."""
    distributed = require("distributed", "dask")
    with cluster as client:
        # Dask would take apart a dataclass among the arguments, to look for futures.
        futures = {client.submit(partial(_run_beside_dask, task), pure=False): task for task in tasks}
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], _collect(future, futures[future], distributed)


def _run_beside_dask(task: Task) -> Outcome:
    return _dask_pool.run(task)


def _collect(future: Any, task: Task, distributed: Any) -> Outcome:
    try:
        return future.result()
    except distributed.KilledWorker:
        result = Result(task.sampler.name, "crash", "Every Dask worker that took this run died.")
        return Outcome(result, environment(), task.time_limit, 0.0)
    except OptionError:
        raise
    except Exception as error:
        raise SamplingError(
            f"The Dask cluster failed ({error!r}). Its workers need stanbounce installed. "
            "The finished runs are saved, and the same command continues."
        ) from error
