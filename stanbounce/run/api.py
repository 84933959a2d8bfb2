"""`sample`, and the start or restart of any run."""

import logging
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Never

import numpy as np

from stanbounce.dynamics.chain import STATS
from stanbounce.errors import OptionError, StorageError
from stanbounce.results.draws import Draws
from stanbounce.results.fit import Fit
from stanbounce.results.info import RunInfo, select
from stanbounce.results.storage.reader import read_checkpoint, storage_errors
from stanbounce.results.warnings import early_stop
from stanbounce.run.driver import Driver
from stanbounce.run.execution.supervisor import supervise
from stanbounce.run.execution.workers import Threads, Workers
from stanbounce.run.first_run import compile_on_spare_cores
from stanbounce.run.inits import read_inits, read_radius
from stanbounce.run.options import Options, available_cores, parse, seed_or_random
from stanbounce.run.stan_driver import StanDriver
from stanbounce.run.stored import origin
from stanbounce.run.stored.checkpoint import PLAN, Checkpoint, Plan, read_plan
from stanbounce.run.stored.earlier import read_earlier
from stanbounce.run.stored.sinks import FolderSink, MemorySink, Sink
from stanbounce.stan.backends.direct import Mode
from stanbounce.stan.costs import Work
from stanbounce.stan.model import Model
from stanbounce.targets.base import Target
from stanbounce.targets.view_choice import choose_mode, choose_target
from stanbounce.targets.walls import WalledTarget
from stanbounce.threads.blas import single_threaded_blas

RESUME_OPTIONS = ("draws", "target_ess", "max_time", "cores", "progress", "executor")
_log = logging.getLogger("stanbounce")
_Init = Mapping[str, Any] | str | os.PathLike[str]


class Setup(NamedTuple):
    """A run that is ready to be driven."""

    driver: type[Driver]
    target: Any  # What that driver's workers open.
    checkpoint: Checkpoint
    origin_files: Callable[[], dict[str, bytes]]


Reopen = Callable[[Mapping[str, bytes], Plan], Setup]


def sample(
    program: str | os.PathLike[str] | Model | Target | Any,
    data: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    *,
    chains: int | None = Options.chains,
    draws: int | None = Options.draws,
    thin: int | None = Options.thin,
    seed: int | None = None,
    cores: int | None = None,
    warmup: int | None = None,
    save_warmup: bool | None = Options.save_warmup,
    target_accept: float | None = None,
    inits: _Init | Sequence[_Init | None] | Fit | float | None = None,
    tuning: Fit | str | os.PathLike[str] | None = None,
    keep: str | Iterable[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool | None = Options.overwrite,
    target_ess: float | None = None,
    max_time: float | None = None,
    surrogate: str | os.PathLike[str] | Model | None = None,
    integrator: str | None = None,
    inertia: str | Sequence[Sequence[str]] | None = None,
    travel_time: float | str | None = None,
    step_size: float | None = None,
    metric: str | None = None,
    refresh_interval: float | None = None,
    refresh_rate: float | None = None,
    discontinuous: Sequence[str] | str | bool | None = None,
    backend: str | None = Options.backend,
    fast_math: bool | None = Options.fast_math,
    threads_per_chain: int | None = Options.threads_per_chain,
    executor: Any = None,
    progress: bool | None = None,
    **unknown: Never,
) -> Fit:
    """Draw from the posterior of a Stan program, and log any warnings about the result.

    `program` is a `.stan` path, a library built by BridgeStan, a `bridgestan.StanModel`, a `Model` or a
    built-in target. `data` is a mapping or a path. docs/options.md gives the options' defaults and details.

    Options:
        chains, draws, thin, seed, cores: Whole numbers. A seed gives the same draws on any number of cores.
        warmup: Iterations. By default, as many as the posterior needs.
        save_warmup: Whether to keep warm-up's draws, as `Fit.warmup`.
        target_accept: The mean `accept_stat` to aim at. Nearer to 1, the steps are smaller and diverge less.
        inits: A mapping or a path, a list with one for each chain, an earlier `Fit`, or a radius about zero.
        tuning: An earlier `Fit`, or its folder, whose geometry and positions warm-up starts from.
        surrogate, integrator, inertia, travel_time, step_size, metric: Warm-up chooses those not given.
        refresh_interval, refresh_rate: How often to redraw the inertia and the velocity within a trajectory.
        discontinuous: The parameters in which the density jumps, or False. By default warm-up finds them.
        backend: "auto", "stanli" or "cpp".
        fast_math: Whether to use stanli's fast mode, wherever it agrees with the ordinary density.
        threads_per_chain: Threads that share each chain's `reduce_sum`.
        keep: The variables to store.
        output, overwrite: A folder to stream draws and checkpoints to, and whether to replace a run in it.
        target_ess: Go on past `draws` until every ESS is this large and R-hat is good.
        max_time: Seconds after which to stop and keep the draws so far. Ctrl-C does the same.
        progress: Whether to show progress.
        executor: A Dask client to run the chains on.

    Any other keyword is refused with the name of the nearest option.
    """
    arguments = dict(locals())
    return report(start(**arguments.pop("unknown"), **arguments))


def sample_quietly(program: Any, data: Any = None, **options: Any) -> Fit:
    """`sample` for callers that make many runs: it computes no diagnostics, and Ctrl-C raises."""
    fit = start(program, data, **options)
    if fit.status == "interrupted":
        raise KeyboardInterrupt
    return fit


def report(fit: Fit, prefix: str = "") -> Fit:
    """Log the warnings. A run that was told to stop returns at once, with its diagnostics left for later."""
    if fit.status in ("interrupted", "max_time"):
        sentences = [f"{early_stop(fit._info, fit.draws)[0]} Read fit.warnings before using these draws."]
    else:
        sentences = fit.warnings
    for sentence in sentences:
        _log.warning("%s%s", prefix, sentence)
    return fit


def start(program: Any, data: Any = None, **given: Any) -> Fit:
    """`sample`, without its report."""
    began = time.monotonic()
    return begin(*prepare(program, data, given), began)


def prepare(program: Any, data: Any, given: Mapping[str, Any]) -> tuple[Setup, RunInfo, Options]:
    options, request = parse(given)
    options = replace(options, seed=seed_or_random(options.seed))
    work = Work(
        options.chains * min(options.draws, Options.draws if options.max_time else options.draws),
        options.thin,
    )
    source = origin.open_source(program, data, options.backend, options.seed, work)
    mode, cautions = choose_mode(source, Mode(bool(options.fast_math), options.threads_per_chain))
    with single_threaded_blas():
        target, spent = choose_target(source, request, mode)
    stats = {name: np.dtype(kind).name for name, kind in STATS.items()}
    info = first_info(target, stats, [*getattr(source, "notes", ()), *cautions], options)
    plan = Plan(request, type(target).__name__, options.draws, options.draws, options.target_ess, int(spent))
    earlier = read_earlier(options, plan, target, info.notes)
    inits = read_inits(options.inits, target, options.chains)
    plan = replace(plan, radius=read_radius(options.inits), save_warmup=bool(options.save_warmup))
    checkpoint = Checkpoint(replace(plan, **mode._asdict()), inits, earlier=earlier)
    fixed = [name for name, value in vars(request).items() if value is not None]
    if any(init is not None for init in inits):
        fixed.append("inits")
    return _setup(source, target, checkpoint), replace(info, fixed=tuple(fixed)), options


def begin(setup: Setup, info: RunInfo, options: Options, began: float) -> Fit:
    """Drive a new run. `max_time` counts from `began`, on the monotonic clock."""
    workers = open_workers(setup, options)
    if options.output is None:
        # With a time limit, `draws` may be a ceiling that is never meant to be reached.
        sink = MemorySink(info, options.draws if options.max_time is None else None)
        return _run(setup, info, sink, workers, options, began, new=True)
    from stanbounce.results.storage.writer import Writer

    files = setup.origin_files() | setup.checkpoint.files()
    with Writer.create(options.output, info, files, overwrite=options.overwrite) as writer:
        return _run(setup, info, FolderSink(writer), workers, options, began, new=True)


def restart(
    folder: Any, program: Any = None, data: Any = None, gibbs: Reopen | None = None, /, **given: Any
) -> Fit:
    """`resume`, without its report. `gibbs` reopens the runs of that folder, which lies above this one."""
    from stanbounce.results.storage.writer import Writer

    began = time.monotonic()
    options, _ = parse(given)
    for name in given:
        if name not in RESUME_OPTIONS:
            raise OptionError(f"resume cannot change {name}. It takes only {', '.join(RESUME_OPTIONS)}.")
    with Writer.reopen(folder) as writer:
        manifest, path = writer.committed, writer.folder
        with storage_errors(f"read the run in {path}"):
            files = read_checkpoint(path, manifest)
        if PLAN not in manifest.checkpoint:
            raise StorageError(
                f"The run in {path} cannot be continued: it was saved without a checkpoint, as the results "
                "of generate_quantities are, and as the first release saved fits from stanbounce.gibbs."
            )
        if lost := sorted(manifest.checkpoint.keys() - files.keys()):
            raise StorageError(
                f"The run in {path} cannot be continued: its checkpoint's {lost[0]} is damaged or missing. "
                "load still gives any intact draws."
            )
        plan = _amended(read_plan(files), options, given.get("draws") is not None, manifest.draws)
        renewed: dict[str, bytes] = {}
        info = manifest.info
        if gibbs and origin.GIBBS_SAMPLER in files:
            if program is not None or data is not None:
                raise OptionError(f"The run in {path} has its own copy of the data. Give no program or data.")
            setup = gibbs(files, plan)
        else:
            source = origin.find_again(files, path, program, data)
            setup = reopen(source, files, plan, info, path)
            if isinstance(source, Model) and origin.was_unchecked(files) and manifest.draws:
                setup, info = _after_review(source, setup, info, writer.draws())
            if isinstance(source, Target):  # Its fingerprint may be of format 1.
                renewed = setup.origin_files()
        workers = open_workers(setup, options)
        writer.rewind(replace(info, status="unfinished"), renewed | setup.checkpoint.files())
        return _run(setup, info, FolderSink(writer), workers, options, began, new=False)


def _after_review(model: Model, setup: Setup, info: RunInfo, draws: Draws) -> tuple[Setup, RunInfo]:
    from stanbounce.run.stored.spoiled import SPOILED, is_spoiled, revalued

    states = () if isinstance(setup.target, WalledTarget) else setup.checkpoint.states
    if SPOILED not in info.notes and is_spoiled(model, info, draws, states):
        info = replace(info, notes=(SPOILED, *info.notes))
    checkpoint = replace(setup.checkpoint, states=revalued(model, states) or setup.checkpoint.states)
    return setup._replace(checkpoint=checkpoint), info


def reopen(source: origin.Source, files: Mapping[str, bytes], plan: Plan, info: RunInfo, path: Path) -> Setup:
    with single_threaded_blas():
        target, _ = choose_target(source, plan.request, plan.mode)
    if (type(target).__name__, target.dimension) != (plan.view, info.dimension):
        raise StorageError(f"The run in {path} used coordinates that this stanbounce would not choose.")
    return _setup(source, target, Checkpoint.from_files(files, plan, target, info))


def _setup(source: origin.Source, target: Target, checkpoint: Checkpoint) -> Setup:
    # Hashing a target's arrays is left until the fit is saved. A model's copies are taken now, so that the
    # fit does not keep it loaded.
    files = partial(origin.origin_files, source)
    if isinstance(source, Target):
        return Setup(Driver, target, checkpoint, files)
    return Setup(StanDriver, target, checkpoint, files().copy)


def first_info(target: Any, stats: dict[str, str], notes: Iterable[str], options: Options) -> RunInfo:
    kept = target.variables if options.keep is None else select(target.variables, options.keep)
    return RunInfo(
        name=target.name,
        variables=kept,
        unkept=tuple(
            v for v in target.variables if v.block == "parameters" and v.n_columns and v not in kept
        ),
        stats=stats,
        dimension=int(target.dimension),
        chains=options.chains,
        thin=options.thin,
        seed=seed_or_random(options.seed),
        notes=tuple(notes),
        failures=("",) * options.chains,
    )


def _amended(plan: Plan, options: Options, new_total: bool, stored: int) -> Plan:
    if new_total:
        if options.draws < stored:
            raise OptionError(
                f"The run already has {stored:,} draws a chain, and draws is the new total, so it cannot be "
                f"{options.draws:,}. To add that many, ask for {stored + options.draws:,}."
            )
        plan = replace(plan, draws=options.draws, goal=options.draws, target_ess=None)
    return replace(plan, target_ess=options.target_ess or plan.target_ess)


def open_workers(setup: Setup, options: Options) -> Workers:
    target, threads = setup.target, setup.checkpoint.plan.threads_per_chain
    if options.executor is None:
        if (cores := options.cores or max(1, available_cores() // threads)) > 1:
            compile_on_spare_cores(target)
        return Threads(target, cores)
    from stanbounce.run.execution.cluster import Cluster

    return Cluster(target, options.executor)


def _run(
    setup: Setup, info: RunInfo, sink: Sink, workers: Workers, options: Options, began: float, *, new: bool
) -> Fit:
    driver = setup.driver(setup.target, info, setup.checkpoint, sink, workers)
    deadline = None if options.max_time is None else began + options.max_time
    info = supervise(driver, options.progress, deadline, new=new)
    checkpoint, origin_files = driver.checkpoint, setup.origin_files
    cores = options.cores or available_cores()
    return Fit(info, sink.draws(), lambda: origin_files() | checkpoint.files(), cores)
