"""The option `tuning`: an earlier run's kernels and states, one for each new chain."""

import logging
from collections.abc import Iterable
from dataclasses import replace

from stanbounce.dynamics.chain import ChainState
from stanbounce.dynamics.kernel import Kernel
from stanbounce.errors import OptionError
from stanbounce.results.loading import as_fit
from stanbounce.results.warnings import IMPROPER
from stanbounce.run.options import Options
from stanbounce.run.stored.checkpoint import KERNELS, STATES, Plan, read_plan, unpack
from stanbounce.run.stored.origin import ORIGIN
from stanbounce.targets.base import Target
from stanbounce.warmup.candidates.earlier import Earlier


def read_earlier(options: Options, plan: Plan, target: Target, own_notes: Iterable[str]) -> list[Earlier]:
    """Empty if there is no such run, or if its coordinates are not the target's."""
    if options.tuning is None:
        return []
    if options.inits is not None:
        raise OptionError("tuning gives the chains their starting points, so it cannot go with inits.")
    if plan.request.warmup == 0:
        raise OptionError("tuning is checked against the data in warm-up, so it cannot go with warmup=0.")
    fit = as_fit(options.tuning, "tuning")
    files = fit._checkpoint()
    if not {ORIGIN, KERNELS, STATES} <= files.keys():
        raise OptionError("tuning needs a fit that sample made, with its checkpoint. This one has none.")
    then = read_plan(files)
    if (then.view, fit._info.dimension) != (plan.view, target.dimension):
        logging.getLogger("stanbounce").warning(
            "The run given as tuning had other coordinates (%d, and now %d), so warm-up starts afresh.",
            fit._info.dimension,
            target.dimension,
        )
        return []
    if any(note.startswith(IMPROPER) for note in fit._info.notes):
        logging.getLogger("stanbounce").warning("The run given as tuning had no posterior to learn from.")
        return []
    same_request = replace(then.request, warmup=None) == replace(plan.request, warmup=None)
    notes = "\n".join(note for note in fit._info.notes if note not in own_notes)
    ends = list(zip(unpack(Kernel, files[KERNELS]), unpack(ChainState, files[STATES]), strict=True))
    return [
        Earlier(*ends[i % len(ends)], same_request, notes)
        for i in range(options.chains if target.dimension else 0)
    ]
