"""Start runs in the given folder and kill each at a random moment, half in warm-up and half in sampling.

A second argument, `logistic` or `probit`, names a Gibbs sampler to run in place of a Stan program.
It is a program of its own because forking is safe only in a process without threads.
"""

import os
import random
import signal
import sys
import time
from functools import partial
from pathlib import Path

from fits import forecast

from stanbounce.results.storage.reader import Manifest
from stanbounce.run import driver
from stanbounce.run.api import sample_quietly
from stanbounce.run.execution import workers
from stanbounce.run.stored import sinks

# Many small writes, so that kills land inside them.
sinks.CHECKPOINT_SECONDS, driver.JOURNAL_SECONDS, workers.Threads.round_seconds = 0.005, 0, 0.004
root, rng = Path(sys.argv[1]), random.Random(0)
if len(sys.argv) == 2:
    kills, sample = 20, partial(sample_quietly, forecast(), seed=1, chains=2, warmup=3000, draws=3000)
else:
    from application_data import simulate_logistic, simulate_probit

    from stanbounce import gibbs

    root.mkdir()
    if sys.argv[2] == "logistic":
        sample = partial(gibbs.sparse_logistic, *simulate_logistic(60, 3, 0.5, seed=2))
    else:
        sample = partial(gibbs.phylogenetic_probit, *simulate_probit(root, 12, 2, 1, seed=1), method="hbps")
    kills, sample = 6, partial(sample, seed=1, chains=2, cores=1, warmup=100, draws=60)


def kill_run(folder, sign, delay):
    if (child := os.fork()) == 0:
        try:
            sample(output=folder)
        finally:
            os._exit(0)
    give_up = time.monotonic() + 60
    while not (folder / sign).exists() and time.monotonic() < give_up:
        time.sleep(0.001)
    time.sleep(delay)
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)


def kill_after_a_checkpoint(folder, shows):
    """At the commit after the first that `shows` something. On a busy machine, timed kills may miss it."""
    if (child := os.fork()) == 0:
        encode, shown, sinks.CHECKPOINT_SECONDS = Manifest.to_bytes, [], 0

        def encode_or_die(manifest):
            if any(shown):
                os.kill(os.getpid(), signal.SIGKILL)
            shown.append(shows(manifest))
            return encode(manifest)

        Manifest.to_bytes = encode_or_die
        try:
            sample(output=folder)
        finally:
            os._exit(0)
    os.waitpid(child, 0)


sample(draws=2)  # Any compiling is done here.
timing = sample(output=root / "undisturbed").timing
kill_after_a_checkpoint(root / "killed-0", lambda manifest: manifest.info.evaluations)
kill_after_a_checkpoint(root / "killed-1", lambda manifest: manifest.draws)
for number in range(2, kills):
    phase, sign = [("warmup", "run.json"), ("sampling", "draws.bin")][number % 2]
    kill_run(root / f"killed-{number}", sign, rng.uniform(0, 0.8) * timing[f"{phase}_wall"])
