"""The method `sample`. Whichever process comes first warms up, and each then draws its own chain."""

import json
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from stanbounce.cmdstan.call import Call, beside, comments, elapsed, say, write_json
from stanbounce.cmdstan.folder import write_whole
from stanbounce.cmdstan.progress import Progress
from stanbounce.cmdstan.sharing import Share
from stanbounce.errors import StanBounceError

_QUICK_SECONDS = 1.5  # About what it costs to start a process, load the model and read the warm-up.
_OF_NUTS = {"metric_file", "stepsize", "stepsize_jitter", "int_time", "gamma", "kappa", "t0"}


def sample(call: Call) -> int:
    ignored = sorted(_OF_NUTS & call.arguments.given) + ["adapt engaged=0"] * (not call.arguments["engaged"])
    if ignored:
        say(f"stanbounce tunes its own sampler, and ignores {', '.join(ignored)}.")
    sampling = _Sampling(call)
    with ThreadPoolExecutor(min(call.threads, len(call.ids))) as pool:
        list(pool.map(sampling.chain, call.ids))
    if len(call.ids) == 1 and "seed" in call.arguments.given:
        sampling.draw_ahead()
    return 0


class _Sampling:
    def __init__(self, call: Call) -> None:
        self._call, self._loading = call, threading.Lock()
        self._threads_per_chain = max(1, call.threads // len(call.ids))
        self._share, self._chains = Share(call, self._threads_per_chain), None  # type: Share, Any
        self._seconds = float("inf")

    def chain(self, number: int) -> None:
        call, folder = self._call, self._share.folder
        progress = Progress(call, number, call.arguments["num_warmup"])
        with self._share.lock(number), call.outputs[number].open("a") as output:
            if (ready := folder / f"{number}.json").exists() and not call.arguments["diagnostic_file"]:
                report = json.loads(ready.read_bytes())
                ready.unlink()
                with (rows := folder / f"{number}.csv").open() as file:
                    shutil.copyfileobj(file, output)
                rows.unlink()
            else:
                chains, started = self._warmed_up(), time.thread_time()
                report = chains.write(number, output, progress.drawn)
                self._seconds = time.thread_time() - started
            (folder / f"{number}.taken").touch()
        if call.arguments["save_metric"]:
            write_json(beside(call.outputs[number], "metric"), report["metric"])
        call.append(comments(elapsed(report["seconds"])), number)
        call.warn(report["warnings"], number)
        progress.finish(report["seconds"])

    def draw_ahead(self) -> None:
        """Draw the quick chains that no process has begun, in case one comes for them."""
        if self._seconds > _QUICK_SECONDS or self._chains.has_side_effects:
            return
        folder = self._share.folder
        for number in (number for number in self._share.group if number > self._call.ids[0]):
            # If the lock is held, or the chain fails, it is for its own process to draw or to report.
            with suppress(OSError, StanBounceError), self._share.lock(number, wait=False):
                if not any((folder / f"{number}.{kind}").exists() for kind in ("json", "taken")):
                    with (folder / f"{number}.csv").open("w") as file:
                        report = self._chains.write(number, file, lambda _: None)
                    write_whole(folder / f"{number}.json", json.dumps(report).encode())

    def _warmed_up(self) -> Any:
        with self._loading:
            if self._chains is None:
                os.environ["STAN_NUM_THREADS"] = str(self._threads_per_chain)  # For the C++ backend.
                from stanbounce.cmdstan.chains import Chains

                self._chains = Chains(self._call, self._share, self._threads_per_chain)
        return self._chains
