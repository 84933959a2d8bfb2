"""Every sampler behind one interface: load a model, then sample it against the clock."""

import json
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stanbounce.benchmark.samplers.clock import stopwatch
from stanbounce.benchmark.samplers.cmdstan import load_cmdstan
from stanbounce.benchmark.samplers.names import Sampler
from stanbounce.benchmark.samplers.settings import Draws, Loaded, Settings, column_names, pick_columns
from stanbounce.benchmark.samplers.stan_nuts import load_stanli
from stanbounce.compilation.decorators import Floats
from stanbounce.errors import ModelError, require
from stanbounce.stan.backends.switches import switched
from stanbounce.stan.model import Model
from stanbounce.stan.variables import Variable


def load(sampler: Sampler, model: Model, cmdstan_exe: Path | None = None) -> Loaded:
    """Do everything that comes before the clock starts."""
    match sampler.kind:
        case "stanbounce":
            return _load_stanbounce(model, sampler.options)
        case "cmdstan":
            return load_cmdstan(model, cmdstan_exe)
        case "stan" | "stan-dense":
            return load_stanli(model, "diag_e" if sampler.kind == "stan" else "dense_e", sampler.fast_math)
        case "nutpie" | "nutpie-low-rank":
            return _load_nutpie(model, low_rank=sampler.kind != "nutpie")
        case _:
            return _load_walnutpie(model)


def _load_stanbounce(model: Model, options: dict[str, Any]) -> Loaded:
    from stanbounce.run.api import sample_quietly

    model = model._with_seed(model._loaded.seed)  # Every sampler gets the same random transformed data.

    def sample(settings: Settings, variables: Sequence[Variable]) -> Draws:
        with stopwatch() as elapsed:
            fit = sample_quietly(model, progress=False, **vars(settings), **options)
            doubts = list(fit.warnings)  # `sample` would have found them before it returned.
        wanted = column_names(variables)
        return Draws(
            wanted,
            pick_columns(*fit.columns(), wanted, "stanbounce"),
            fit.stats["lp"],
            elapsed,
            evaluations=int(fit.evaluations),
            divergences=int(fit.stats["divergent"].sum()),
            warmup_share=min(fit.timing["warmup_cpu"] / elapsed.cpu, 1.0) if elapsed.cpu else None,
            warnings=doubts,
            fast_math=fit.dynamics["fast_math"],
            dynamics=dict(fit.dynamics),
        )

    return Loaded(sample, model.load_seconds, model.backend)


def _load_nutpie(model: Model, low_rank: bool) -> Loaded:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ's, on import.
        nutpie, pyarrow = require("nutpie", "peers"), require("pyarrow", "peers")
    library = model.bridgestan()
    started = time.perf_counter()
    # stanli carries the program inside the data.
    data = json.loads(library.data if model.backend == "stanli" else model.data_json)
    shared = nutpie._lib.StanLibrary(library.lib_path)
    with switched(model._loaded.build.switches):
        program = nutpie.compile_stan.CompiledStanModel(
            library=shared, data=data, code="", dims={}, _coords={}, model=None
        ).with_data(seed=library.seed)
    load_seconds = model.load_seconds + time.perf_counter() - started

    def sample(settings: Settings, variables: Sequence[Variable]) -> Draws:
        # The raw trace, because no other sampler is charged for a conversion to ArviZ. And a wait of our own,
        # because the blocking call would swallow Ctrl-C and return short chains.
        with warnings.catch_warnings(), stopwatch() as elapsed:
            warnings.simplefilter("ignore", FutureWarning)  # Later versions rename the low-rank option.
            running = nutpie.sample(
                program,
                low_rank_modified_mass_matrix=low_rank,
                progress_bar=False,
                return_raw_trace=True,
                blocking=False,
                **vars(settings),
            )
            trace = running.wait().get_arrow_trace()
        chains, stats = ([pyarrow.record_batch(chain) for chain in part] for part in trace)

        def stat(name: str) -> Floats:
            return np.stack([chain.column(name).to_numpy(zero_copy_only=False) for chain in stats])

        kept = np.s_[:, -settings.draws :]
        return Draws(
            column_names(variables),
            np.stack(
                [_nutpie_columns(chain.slice(len(chain) - settings.draws), variables) for chain in chains]
            ),
            stat("logp")[kept],
            elapsed,
            evaluations=int(stat("n_steps").sum()),
            divergences=int(stat("diverging")[kept].sum()),
            at_max_depth=int(stat("maxdepth_reached")[kept].sum()),
        )

    return Loaded(sample, load_seconds, model.backend)


def _nutpie_columns(chain: Any, variables: Sequence[Variable]) -> Floats:
    """One chain's Arrow table as (draw, column). nutpie's arrays are row-major, and Stan's column-major."""
    columns = []
    for variable in variables:
        if variable.kind in ("complex", "tuple"):
            raise ModelError(
                f"nutpie's draws of the {variable.kind} variable {variable.name} cannot be read."
            )
        column = chain.column(variable.name)
        flat = column.flatten() if hasattr(column, "flatten") else column
        values = flat.to_numpy(zero_copy_only=False).reshape(len(chain), *variable.shape)
        columns.append(values.reshape(len(chain), -1, order="F"))
    return np.concatenate(columns, axis=1, dtype=float)


def _load_walnutpie(model: Model) -> Loaded:
    walnutpie = require("walnutpie", "peers")
    library = model.bridgestan()

    def sample(settings: Settings, variables: Sequence[Variable]) -> Draws:
        with warnings.catch_warnings(), switched(model._loaded.build.switches), stopwatch() as elapsed:
            warnings.simplefilter("ignore")  # That its warm-up's length depends on the timing of threads.
            chains = walnutpie.walnuts_stan(
                library,
                num_chains=settings.chains,
                seed=settings.seed,
                min_sampling_iter=settings.draws,
                max_sampling_iter=settings.draws,
            )
        values = np.stack([chain.data for chain in chains])
        # It does not keep the log density.
        rows = np.ascontiguousarray(values[..., : library.param_num()]).reshape(-1, library.param_num())
        lp = np.array([library.log_density(library.param_unconstrain(row)) for row in rows])
        wanted = column_names(variables)
        values = pick_columns(chains[0].raw_parameters, values, wanted, "walnutpie")
        return Draws(wanted, values, lp.reshape(settings.chains, -1), elapsed)

    return Loaded(sample, model.load_seconds, model.backend)
