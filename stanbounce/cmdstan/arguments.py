"""CmdStan's command line: its tree of arguments, reading it, and writing it back out."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from stanbounce.errors import OptionError


class Choice(dict[str, "Tree"]):
    """Each value has arguments of its own. The first is the default."""


Tree = Mapping[str, Any]  # Defaults, choices and groups. A name that occurs twice is written "group.name".

_TOLERANCES = {
    "init_alpha": 0.001,
    "tol_obj": 1e-12,
    "tol_rel_obj": 1e4,
    "tol_grad": 1e-8,
    "tol_rel_grad": 1e7,
    "tol_param": 1e-8,
}
_LBFGS = _TOLERANCES | {"history_size": 5}
_ADAPT = {"engaged": True, "gamma": 0.05, "delta": 0.8, "kappa": 0.75, "t0": 10.0}
_HMC = {
    "engine": Choice(bouncy={"max_depth": 10}, nuts={}, static={"int_time": math.tau}),
    "metric": Choice(diag_e={}, dense_e={}, unit_e={}),
    "metric_file": "",
    "stepsize": 1.0,
    "stepsize_jitter": 0.0,
}
METHODS = Choice(
    sample={
        **{"num_samples": 1000, "num_warmup": 1000, "save_warmup": False, "thin": 1},
        "adapt": _ADAPT | {"init_buffer": 75, "term_buffer": 50, "window": 25, "save_metric": False},
        "algorithm": Choice(hmc=_HMC, fixed_param={}),
        "num_chains": 1,
    },
    optimize={
        "algorithm": Choice(lbfgs=_LBFGS, bfgs=_TOLERANCES, newton={}),
        **{"jacobian": False, "iter": 2000, "save_iterations": False},
    },
    laplace={"mode": "", "jacobian": True, "draws": 1000, "calculate_lp": True},
    pathfinder={
        **_LBFGS,
        **{"num_psis_draws": 1000, "num_paths": 4, "save_single_paths": False, "psis_resample": True},
        **{"calculate_lp": True, "max_lbfgs_iters": 1000, "num_draws": 1000, "num_elbo_draws": 25},
    },
    variational={
        "algorithm": Choice(meanfield={}, fullrank={}),
        **{"iter": 10000, "grad_samples": 1, "elbo_samples": 100, "eta": 1.0},
        "adapt": {"engaged": True, "adapt.iter": 50},
        **{"tol_rel_obj": 0.01, "eval_elbo": 100, "output_samples": 1000},
    },
    generate_quantities={"fitted_params": "", "num_chains": 1},
    log_prob={"unconstrained_params": "", "constrained_params": "", "jacobian": True},
    diagnose={"test": Choice(gradient={"epsilon": 1e-6, "error": 1e-6})},
)
_SHARED = {
    "id": 1,
    "data": {"data.file": ""},
    "init": "2",
    "random": {"seed": -1},
    "output": {
        **{"output.file": "output.csv", "diagnostic_file": "", "refresh": 100, "sig_figs": 8},
        **{"profile_file": "profile.csv", "save_cmdstan_config": False},
    },
    "num_threads": 1,
}
_UNSHOWN = {"opencl": {"device": -1, "platform": -1}}
_FROM_ZERO = "num_samples num_warmup init_buffer term_buffer window stepsize_jitter id refresh output_samples"
_LEAST = dict.fromkeys([*_FROM_ZERO.split(), *list(_TOLERANCES)[1:]], 0)
_LEAST |= dict.fromkeys(["seed", "sig_figs", "num_threads", "device", "platform"], -1)
_MOST = {"delta": 1, "stepsize_jitter": 1, "sig_figs": 18, "seed": 2**32 - 1}
_TRUTHS = {"0": False, "false": False, "1": True, "true": True}


class Arguments(dict[str, Any]):
    """The value of each argument of one method. `given` names those that were on the command line."""

    def __init__(self, words: list[str]) -> None:
        methods = {word.removeprefix("method=") for word in words} & METHODS.keys()
        if len(methods) != 1:
            raise OptionError(f"A method must be specified! Give one of {', '.join(METHODS)}.")
        method = methods.pop()
        self.tree = {"method": Choice({method: METHODS[method]})} | _SHARED
        known, group = dict(_walk(self.tree | _UNSHOWN)), ""
        self.update({name: _default(node) for name, node in known.items() if type(node) is not dict})
        self.given: set[str] = set()
        for word in (word for word in words if word != method):
            name, equals, text = word.partition("=")
            if not equals and type(known.get(name)) is dict:
                group = name
                continue
            name = f"{group}.{name}" if f"{group}.{name}" in known else name
            if not equals or name not in self:
                raise OptionError(f"{word} is either mistyped or misplaced.")
            group = group if name in known.get(group, ()) else ""
            self[name] = _value(name, text, known[name])
            self.given.add(name)

    def lines(self, tree: Tree | None = None, indent: str = "") -> Iterator[str]:
        """As CmdStan echoes them, but with 0 and 1 for truths, since rstan reads no others."""
        for name, node in (self.tree if tree is None else tree).items():
            if type(node) is dict:
                yield indent + name
                yield from self.lines(node, indent + "  ")
                continue
            value = self[name]
            text = (
                f"{value:g}" if isinstance(value, float) else str(+value if isinstance(value, int) else value)
            )
            default = " (Default)" * (name not in self.given and value == _default(node))
            yield f"{indent}{name.rpartition('.')[2]} = {' '.join(text.splitlines())}{default}"
            if isinstance(node, Choice) and name != "metric":
                yield f"{indent}  {value}"
                yield from self.lines(node[value], indent + "    ")

    def nested(self, tree: Tree | None = None) -> dict[str, Any]:
        """As CmdStan saves them in JSON."""
        found = {}
        for name, node in (self.tree if tree is None else tree).items():
            value: Any = self.nested(node) if type(node) is dict else self[name]
            if isinstance(node, Choice):
                value = {"value": value} | ({} if name == "metric" else {value: self.nested(node[value])})
            found[name.rpartition(".")[2]] = value
        return found


def _walk(tree: Tree) -> Iterator[tuple[str, Any]]:
    for name, node in tree.items():
        yield name, node
        for branch in node.values() if isinstance(node, Choice) else [node] * isinstance(node, dict):
            yield from _walk(branch)


def _default(node: Any) -> Any:
    return next(iter(node)) if isinstance(node, Choice) else node


def _value(name: str, text: str, node: Any) -> Any:
    if isinstance(node, str) or (isinstance(node, Choice) and text in node):
        return text
    if isinstance(node, bool) and text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    if isinstance(node, Choice | bool):
        valid = "one of " + ", ".join(_TRUTHS if isinstance(node, bool) else node)
    else:
        least = _LEAST.get(name, math.ulp(0))
        most = _MOST.get(name, 2**31 if isinstance(node, int) else 1e300)
        try:
            if least <= float(text) <= most and type(node)(float(text)) == float(text):
                return type(node)(float(text))
        except ValueError:
            pass
        valid = (
            f"a {'whole ' * isinstance(node, int)}number {f'from {least}' if name in _LEAST else 'above 0'}"
        )
        valid += f", up to {most}" * (name in _MOST)
    raise OptionError(f'{text} is not a valid value for "{name.replace(".", " ")}", which takes {valid}.')
