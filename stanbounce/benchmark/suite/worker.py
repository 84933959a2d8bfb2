"""The process in which runs are measured. `isolation` starts it, and sends it tasks on standard input.

It serves task after task, so that imports and compilation are paid once, until a crash or a time-out ends it.
"""

import os
import pickle
import queue
import shutil
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from stanbounce.benchmark.environment import environment, implementation
from stanbounce.benchmark.measure import measure, rehearsal_model
from stanbounce.benchmark.measurement import Result
from stanbounce.benchmark.samplers.names import KINDS
from stanbounce.benchmark.suite.definition import Task
from stanbounce.errors import StanBounceError
from stanbounce.stan.model import Model


def serve(scratch: str) -> None:
    """Answer each task with `("phase", name)` messages, then `("done", ...)` or `("refused", reason)`."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a model or a library prints must stay out of the replies.
    tasks: queue.SimpleQueue[Task] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(tasks, scratch), daemon=True).start()
    for kind in KINDS:
        implementation(kind)  # Read now, before the files can change under the code that is loaded.

    rehearsal_model()  # So that the first model's load time holds no imports.

    def reply(*message: Any) -> None:
        pickle.dump(message, replies)
        replies.flush()

    while True:
        task = tasks.get()
        here = implementation(task.sampler.kind)
        if here != task.implementation:
            reply("refused", f"The benchmark began with {task.implementation}, but a worker has {here}.")
        else:
            reply("done", (_run(task, lambda phase: reply("phase", phase)), environment()))


def _listen(tasks: "queue.SimpleQueue[Task]", scratch: str) -> None:
    """Pass tasks on. The end of the input means that the parent has gone, so go too, with any children."""
    try:
        while True:
            tasks.put(pickle.load(sys.stdin.buffer))
    except EOFError:
        pass
    except Exception:
        traceback.print_exc()
        os._exit(1)  # The parent is still there, and reports this from the log.
    shutil.rmtree(scratch, ignore_errors=True)
    if sys.platform != "win32" and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def _run(task: Task, announce: Callable[[str], None]) -> Result:
    problem = task.problem
    if problem.fault:
        return Result(task.sampler.name, "error", problem.fault)
    try:
        announce("loading")
        model = _model(problem.name, problem.code, problem.data_json, task.backend)
        return measure(
            task.sampler,
            model,
            task.settings,
            cmdstan_exe=problem.cmdstan_exe,
            reference=problem.reference,
            announce=announce,
        )[0]
    except StanBounceError as error:
        return Result(task.sampler.name, "error", str(error))


@lru_cache(maxsize=1)
def _model(name: str, code: str, data_json: str, backend: str) -> Model:
    return Model.from_source(code, data_json, name=name, backend=backend)


if __name__ == "__main__":
    try:
        serve(sys.argv[1])
    except BaseException:
        # The parent reports the last line. An orderly exit would abort on the thread that reads the input.
        traceback.print_exc()
        os._exit(1)
