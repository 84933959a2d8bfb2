"""CmdStan's methods but for `sample` itself. Each returns the exit status."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stanbounce.approximations import advi, importance, laplace, lbfgs, pathfinder
from stanbounce.approximations.api import Look
from stanbounce.approximations.density import NOT_FINITE, Density, Value
from stanbounce.cmdstan.call import WARNING, Call, comments, elapsed, say, write_json
from stanbounce.cmdstan.progress import Progress
from stanbounce.cmdstan.tables import Table, read_inits
from stanbounce.errors import InitializationError, OptionError
from stanbounce.results import foreign
from stanbounce.results.draws import Floats
from stanbounce.results.fit import Fit
from stanbounce.results.rounding import unrounded_columns
from stanbounce.results.storage.csv_reader import read_stan_csv
from stanbounce.stan.data.inits import initial_point, read_init
from stanbounce.stan.data.reading import read_values
from stanbounce.stan.model import Model
from stanbounce.workflow.generated import generate
from stanbounce.workflow.stored_draws import parameter_columns, parameters_of, points_at

_LONG_HISTORY = 100  # With which L-BFGS stands in for the optimisers that keep a whole Hessian.


def run(call: Call) -> int:
    with np.errstate(all="ignore"):
        return _METHODS[call.arguments["method"]](call)


def _fixed_param(call: Call) -> int:
    draws = math.ceil(call.arguments["num_samples"] / call.arguments["thin"])
    model = call.load(draws * len(call.ids))
    for place, number in enumerate(call.ids):
        progress, began = Progress(call, number, 0), time.perf_counter()
        start = _start(call, look := Look(model, call.seed, True, number), call.ids, place)
        fit = look.fit("fixed_param", np.tile(start.point, (draws, 1)), np.zeros((draws, 2)), [])
        _write(call, fit, {"lp__": 0, "accept_stat__": 0}, number=number)
        spent = time.perf_counter() - began
        call.append(comments(elapsed(seconds := {"Warm-up": 0, "Sampling": spent, "Total": spent})), number)
        call.warn(fit.warnings, number)
        progress.finish(seconds)
    return 0


def _optimize(call: Call) -> int:
    arguments, look = call.arguments, _look(call, 1)
    start, settings = _start(call, look), _settings(lbfgs.Settings, arguments)
    if arguments["algorithm"] != "lbfgs":
        say(f"stanbounce runs L-BFGS with a long history in place of {arguments['algorithm']}.")
        settings = settings._replace(history_size=_LONG_HISTORY)
    if arguments["algorithm"] == "newton":  # Which has no tolerances, and goes on for as long as it gains.
        settings = settings._replace(tol_rel_obj=1.0, tol_rel_grad=1.0)
    say(f"Initial log joint probability = {start.lp:g}", "    Iter      log prob      ||grad||  # evals")
    kept = [start]
    for count, (value, _, ending) in enumerate(lbfgs.ascend(look.density, start, settings), 1):
        kept = [*kept, value] if arguments["save_iterations"] else [value]
        if arguments["refresh"] and (ending or count % arguments["refresh"] == 0):
            say(f"{count:8} {value.lp:13g} {np.linalg.norm(value.gradient):13g} {look.density.evaluations:8}")
    fit = look.fit("optimize", np.array([value.point for value in kept]), np.zeros((len(kept), 2)), [])
    _write(call, fit, {"lp__": [value.lp for value in kept], "converged__": [0] * (len(kept) - 1) + [ending]})
    reason = (
        ending.trouble or f"Convergence detected: {ending.name.lower().replace('_', ' ')} is below tolerance"
    )
    say(verdict := f"Optimization terminated {'with error' if ending < 0 else 'normally'}: {reason}")
    call.append(comments([verdict]))
    call.warn(fit.warnings)
    return int(ending < 0)


def _laplace(call: Call) -> int:
    arguments = call.arguments
    look = _look(call, arguments["draws"])
    mode = _points(look.model, "mode", arguments["mode"])[-1]
    curvature = laplace.hessian(look.density, mode)
    if arguments["diagnostic_file"]:
        _, lp, gradient = look.density(mode)
        found = {"lp_mode": lp, "gradient": gradient.tolist(), "Hessian": curvature.tolist()}
        write_json(Path(arguments["diagnostic_file"]), found)
    points, log_q = laplace.draw(mode, curvature, arguments["draws"], look.rng)
    log_p = look.density.at_rows(points) if arguments["calculate_lp"] else np.full(len(points), np.nan)
    doubts = importance.doubts(log_p - log_q)
    fit = look.fit("laplace", points, np.zeros((len(points), 2)), doubts)
    _write(call, fit, {"log_p__": log_p, "log_q__": log_q})
    call.warn(fit.warnings)
    return 0


def _pathfinder(call: Call) -> int:
    arguments, began = call.arguments, time.perf_counter()
    look, paths = _look(call, arguments["num_psis_draws"]), arguments["num_paths"]
    resamples = paths > 1 and arguments["psis_resample"] and arguments["calculate_lp"]
    if arguments["save_single_paths"] or arguments["diagnostic_file"]:
        say(f"{WARNING}save_single_paths and diagnostic_file are ignored, and no such files are written.")
    starts, failures = _those_that_start(call, look, paths)
    points, stats, notes = pathfinder.find(
        look.density,
        starts,
        look.rng,
        arguments["num_draws"],
        arguments["num_psis_draws"] if resamples else None,
        _settings(lbfgs.Settings, arguments | {"iter": arguments["max_lbfgs_iters"]}),
        arguments["num_elbo_draws"],
    )
    fit, lps = look.fit("pathfinder", points, stats[:, :2], failures + notes), stats[:, 1]
    if not arguments["calculate_lp"]:  # CmdStan then gives it for as many draws as chose the Gaussian.
        lps[np.arange(len(lps)) % arguments["num_draws"] >= arguments["num_elbo_draws"]] = np.nan
    # brms 2.23 cannot read the column of paths, which CmdStan has had since 2.37.
    numbers = {} if "R_SESSION_TMPDIR" in os.environ else {"path__": stats[:, 2] + arguments["id"] - 1}
    _write(call, fit, {"lp_approx__": stats[:, 0], "lp__": lps, **numbers})
    call.append(comments(elapsed({"Total": time.perf_counter() - began})))
    call.warn(fit.warnings)
    return 0


def _variational(call: Call) -> int:
    arguments = call.arguments
    look, settings = _look(call, arguments["output_samples"]), _settings(advi.Settings, arguments)
    fitter = advi.Advi(look.density, _start(call, look).point, settings, look.rng)
    eta = fitter.choose_eta(arguments["adapt.iter"]) if arguments["engaged"] else arguments["eta"]
    gaussian, elbos, converged = fitter.fit(eta)
    trace = [(settings.eval_elbo * count, elbo) for count, elbo in enumerate(elbos, 1)]
    say("  iter             ELBO", *(f"{iteration:6} {elbo:16.3f}" for iteration, elbo in trace))
    if arguments["diagnostic_file"]:
        lines = "".join(f"{iteration},nan,{elbo:g}\n" for iteration, elbo in trace)
        Path(arguments["diagnostic_file"]).write_text(f"# iter,time_in_seconds,ELBO\n{lines}")
    noise = look.rng.standard_normal((arguments["output_samples"], look.model.dimension))
    points = gaussian.points(noise)
    log_p, log_g = look.density.at_rows(points), -0.5 * (noise**2).sum(axis=1)
    notes = ["The iterations ran out. The algorithm may not have converged."] * (not converged)
    notes += importance.doubts(log_p - log_g) if len(points) else []
    fit = look.fit("variational", np.vstack([gaussian.mean, points]), np.zeros((len(points) + 1, 2)), notes)
    stats = {"lp__": 0, "log_p__": np.append(0, log_p), "log_g__": np.append(0, log_g)}
    _write(call, fit, stats, ["Stepsize adaptation complete.", f"eta = {eta:g}"])
    call.warn(fit.warnings)
    say("COMPLETED.")
    return 0


def _generate_quantities(call: Call) -> int:
    _require("fitted_params", call.arguments["fitted_params"])
    files = list(map(read_stan_csv, call.for_each("fitted_params", call.ids)))
    model = call.load(sum(len(file.rows) for file in files))
    generated = [v for v in model.variables if v.block == "generated quantities" and v.n_columns]
    if not generated:
        raise OptionError("Model doesn't generate any quantities of interest.")
    for number, file in zip(call.ids, files, strict=True):
        if not len(file.rows):
            raise OptionError(f"{file.path} holds no draws.")
        began, seed = time.perf_counter(), call.seed + (number << 32)
        draws = foreign.from_columns(file.names, file.rows[:, None])  # Warm-up's too, as in CmdStan.
        fit = generate(model, fit=draws, seed=seed, cores=1, keep=[variable.name for variable in generated])
        _write(call, fit, {}, number=number)
        lines = elapsed({"Generated Quantities": time.perf_counter() - began})
        call.append(comments(lines), number)
        call.warn(Fit(replace(fit._info, dynamics={"approximation": ""}), fit._draws).warnings, number)
        say(*lines)
    return 0


def _log_prob(call: Call) -> int:
    arguments, model = call.arguments, call.load(1)
    if bool(free := arguments["unconstrained_params"]) == bool(arguments["constrained_params"]):
        raise OptionError("log_prob takes one of unconstrained_params and constrained_params.")
    if free:
        try:
            points = np.array(
                read_values(Path(free), "points", OptionError).items["params_r"], float, ndmin=2
            )
        except (KeyError, TypeError, ValueError):
            raise OptionError(f"{free} must hold params_r, a list of numbers or a list of those.") from None
        if points.shape[1:] != (model.dimension,):
            raise OptionError(f"Each point in {free} must have {model.dimension} unconstrained parameters.")
    else:
        points = _points(model, "constrained_params", arguments["constrained_params"])
    density, rows = Density(model, arguments["jacobian"]), []
    for point in points:
        _, lp, gradient = density(point)
        if lp == -math.inf and density.last_rejection != NOT_FINITE:
            raise OptionError(f"The program rejects the parameters. {density.last_rejection}")
        rows.append([lp, *gradient])
    names = ["lp__", *(f"g_{name}" for name in model._loaded.instance.names("param_unc_names"))]
    table = Table(names, (), arguments["sig_figs"])
    with call.outputs[call.ids[0]].open("a") as file:
        file.write(table.heading)
        table.write(file, np.reshape(rows, (-1, len(names))))
    return 0


def _diagnose(call: Call) -> int:
    look, step = _look(call, 1), call.arguments["epsilon"]
    point, lp, gradient = _start(call, look)
    shifts = (step * (np.arange(len(point)) == i) for i in range(len(point)))
    slopes = np.array([look.density(point + s).lp - look.density(point - s).lp for s in shifts]) / (2 * step)
    titles = "".join(f"{title:>16}" for title in ("value", "model", "finite diff", "error"))
    rows = enumerate(zip(point, gradient, slopes, gradient - slopes, strict=True))
    lines = ["", f" Log probability={lp:g}", "", f" param idx{titles}"]
    lines += [f"{i:10}" + "".join(f"{x:16g}" for x in row) for i, row in rows]
    say("TEST GRADIENT MODE", *lines)
    call.append(comments(lines))
    return int(not (np.abs(gradient - slopes) <= call.arguments["error"]).all())


def _look(call: Call, draws: int) -> Look:
    if not (model := call.load(draws)).dimension:
        raise OptionError(f"The model has no parameters, so {call.arguments['method']} has nothing to find.")
    return Look(model, call.seed, call.arguments.get("jacobian", True), call.ids[0])


def _start(call: Call, look: Look, ids: range | None = None, place: int = 0) -> Value:
    inits = call.inits(ids or call.ids)
    return look.start(read_inits(look.model, inits if isinstance(inits, float) else [inits[place]]), 1)[0]


def _those_that_start(call: Call, look: Look, paths: int) -> tuple[list[Value], list[str]]:
    """As in CmdStan, a path that cannot start does not stop the others."""
    starts, failures = [], []
    for place in range(paths):
        try:
            starts.append(_start(call, look, range(call.ids[0], call.ids[0] + paths), place))
        except InitializationError as error:
            failures.append(f"Path {place + 1} is left out. {error}")
            if len(failures) == paths:
                raise
    return starts, failures


def _settings(kind: Any, arguments: Mapping[str, Any]) -> Any:
    return kind(*(arguments[name] for name in kind._fields))


def _require(name: str, file: str) -> None:
    if not file:
        raise OptionError(f"The argument {name} must name a file.")


def _points(model: Model, name: str, file: str) -> Floats:
    """On the unconstrained scale, from every row of a Stan CSV file or from one set of values."""
    _require(name, file)
    if file.lower().endswith(".csv"):
        _, _, names, rows = read_stan_csv(file)
        if not len(rows):
            raise OptionError(f"{file} holds no draws.")
        fit = foreign.from_columns(names, rows[:, None])
        return points_at(model, unrounded_columns(model, fit._draws.read(parameter_columns(fit, model))[0]))
    values = read_init(read_inits(model, [Path(file)])[0], model._loaded)
    if missing := [p.name for p in parameters_of(model) if p.n_columns and p.name not in values]:
        raise OptionError(f"{file} has no value for {', '.join(missing)}, and {name} needs every parameter.")
    return initial_point(model._loaded, np.random.default_rng(0), values)[None]


def _write(
    call: Call, fit: Fit, stats: Mapping[str, Any], remarks: Sequence[str] = (), number: int | None = None
) -> None:
    table = Table(list(stats), fit.variables, call.arguments["sig_figs"])
    values = fit._draws.rows(0, fit.draws)[:, 0, len(fit._info.stats) :]
    with call.outputs[call.ids[0] if number is None else number].open("a") as file:
        file.write(table.heading + comments(remarks))
        table.write(file, *(np.broadcast_to(stat, fit.draws) for stat in stats.values()), values)


_METHODS: dict[str, Callable[[Call], int]] = {
    "sample": _fixed_param,
    "optimize": _optimize,
    "laplace": _laplace,
    "pathfinder": _pathfinder,
    "variational": _variational,
    "generate_quantities": _generate_quantities,
    "log_prob": _log_prob,
    "diagnose": _diagnose,
}
