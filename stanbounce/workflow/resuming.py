"""`resume`."""

import os
from collections.abc import Mapping
from typing import Any

from stanbounce.results.fit import Fit
from stanbounce.run import api
from stanbounce.run.stored.checkpoint import Plan


def resume(folder: str | os.PathLike[str], program: Any = None, data: Any = None, **options: Any) -> Fit:
    """Continue a stored run to the very draws that it would have made undisturbed, or add to a finished one.

    The folder has a copy of the program and its data. `program` is needed only for a run that did not come
    from a `.stan` file. A `program` or `data` that differs from the run's is refused. A run from
    `stanbounce.gibbs` takes neither.

    Options:
        draws: A new total for each chain.
        target_ess, max_time, cores, progress, executor: As for `sample`.
    """
    return api.report(restart(folder, program, data, **options))


def restart(folder: Any, program: Any = None, data: Any = None, **options: Any) -> Fit:
    """`resume`, without its report."""
    return api.restart(folder, program, data, _reopen_gibbs, **options)


def _reopen_gibbs(files: Mapping[str, bytes], plan: Plan) -> api.Setup:
    from stanbounce.gibbs.logistic.sampler import LogisticSampler
    from stanbounce.gibbs.phylogenetic.sampler import ProbitSampler
    from stanbounce.gibbs.runner import reopen

    kinds: dict[str, Any] = {LogisticSampler.name: LogisticSampler, ProbitSampler.name: ProbitSampler}
    return reopen(kinds[plan.view], files, plan)
