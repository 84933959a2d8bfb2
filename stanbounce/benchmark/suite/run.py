"""Running a suite: find what is still to do, store each run as it ends, and write the tables."""

import json
import logging
from collections.abc import Sequence
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from stanbounce.benchmark.suite.definition import Suite, Task
from stanbounce.benchmark.suite.executors import run_locally, run_on_cluster
from stanbounce.benchmark.suite.folder import Folder, open_folder
from stanbounce.benchmark.suite.isolation import Outcome
from stanbounce.benchmark.suite.summary import Row, Summary
from stanbounce.benchmark.suite.summary_text import as_csv, as_markdown
from stanbounce.benchmark.tables import number, printable
from stanbounce.errors import OptionError

log = logging.getLogger(__name__)

_RETRIED = ("error", "crash", "timeout")


def run_suite(
    suite: Suite, output: Path, *, workers: int = 1, cluster: Any = None, retry: bool = False
) -> Summary:
    """Run what the folder does not hold yet. The tables cover this suite, and are written even on a stop.

    `cluster` is a context manager that gives a Dask client. It is entered only if there is something to run.
    `retry` also repeats the runs that ended in an error, a crash or a time-out.
    """
    if workers < 1:
        raise OptionError(f"workers must be at least 1, not {workers}.")
    if cluster and workers > 1:
        raise OptionError("workers applies to this machine. On a cluster, each Dask thread takes one run.")
    for sampler in suite.samplers:
        sampler.check_installed()
    tasks = suite.tasks()
    with open_folder(output) as folder:
        waiting = list({task.key: task for task in tasks if _is_due(folder.read(task), retry)}.values())
        log.info("%d of %d runs to do.", len(waiting), len(tasks))
        try:
            if waiting:
                outcomes = run_on_cluster(waiting, cluster) if cluster else run_locally(waiting, workers)
                with closing(outcomes):
                    for count, (task, outcome) in enumerate(outcomes, 1):
                        folder.store(task, outcome)
                        log.info("[%d/%d] %s", count, len(waiting), _progress(task, outcome))
        finally:
            summary = _write_tables(suite, tasks, folder)
    return summary


def _is_due(stored: Outcome | None, retry: bool) -> bool:
    return stored is None or (retry and stored.result.status in _RETRIED)


def _progress(task: Task, outcome: Outcome) -> str:
    result = outcome.result
    if result.ok:
        news = f"ESS {number(result.min_ess)} in {number(result.seconds)} s"
    else:
        news = f"{result.status}: {result.message[:200]}"
    return printable(f"{task.problem.name}, {task.sampler.name}, seed {task.settings.seed}: {news}")


def _write_tables(suite: Suite, tasks: Sequence[Task], folder: Folder) -> Summary:
    rows = [
        Row(task.problem.name, task.settings.seed, outcome.result, outcome.environment)
        for task in tasks
        if (outcome := folder.read(task))
    ]
    summary = Summary(suite, rows)
    folder.write("runs.csv", as_csv(summary))
    folder.write("summary.md", as_markdown(summary))
    folder.write("summary.json", json.dumps(summary.to_dict(), indent=1) + "\n")
    if find_spec("matplotlib") is None:
        log.info("No plots were drawn: they need matplotlib, which the 'plot' extra installs.")
    else:
        from stanbounce.benchmark.plots import as_png, suite_figures

        for name, figure in suite_figures(summary).items():
            folder.write(f"{name}.png", as_png(figure))
    return summary
