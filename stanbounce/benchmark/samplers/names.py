"""Which samplers can be measured, and how a user names one."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from importlib.util import find_spec
from typing import Any, NamedTuple

from stanbounce.dynamics.request import Request
from stanbounce.errors import OptionError, require
from stanbounce.run.options import read_request


class Kind(NamedTuple):
    """A sampler, before any options."""

    description: str
    package: str  # The package that holds it.
    extra: str = ""  # The extra that installs that package, where a plain install does not.


KINDS = {
    "stanbounce": Kind("bouncy Hamiltonian dynamics", "stanbounce"),
    "cmdstan": Kind("CmdStan's NUTS, through cmdstanpy", "cmdstanpy", "compare"),
    "stan": Kind("Stan's NUTS as built into stanli", "stanli"),
    "stan-dense": Kind("Stan's NUTS as built into stanli, with a dense metric", "stanli"),
    "nutpie": Kind("nutpie's NUTS, with a diagonal metric", "nutpie", "peers"),
    "nutpie-low-rank": Kind("nutpie's NUTS, with a low-rank metric", "nutpie", "peers"),
    "walnutpie": Kind("WALNUTS, through walnutpie", "walnutpie", "peers"),
}

FAST_KINDS = ("stanbounce", "stan", "stan-dense")  # The others call BridgeStan, which has no fast mode.

SamplerSpec = str | Mapping[str, Any]


@dataclass(frozen=True)
class Sampler:
    """A sampler to run. `options` may turn `fast_math` off, and fix stanbounce's dynamics."""

    name: str  # What tables call it.
    kind: str
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def fast_math(self) -> bool:
        """Whether it may use stanli's fast mode."""
        return self.kind in FAST_KINDS and self.options.get("fast_math", True)

    @property
    def dynamics(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name != "fast_math"}

    def check_installed(self) -> None:
        """Raise `MissingDependencyError` if its package is absent, without the cost of importing it."""
        kind = KINDS[self.kind]
        if kind.extra and find_spec(kind.package) is None:
            require(kind.package, kind.extra)


def parse_sampler(spec: SamplerSpec) -> Sampler:
    """Read `KIND`, `KIND:option=value,option=value`, or a mapping of `sampler` and the options.

    The option `label` names the sampler in tables.
    """
    if isinstance(spec, str):
        kind, _, text = spec.partition(":")
        given = _parse_options(text, spec)
    elif isinstance(spec, Mapping):
        given = dict(spec)
        kind = given.pop("sampler", "stanbounce")
    else:
        raise OptionError(f"A sampler is a name such as 'stan', or a table of options, not {spec!r}.")
    kind = str(kind).strip().lower()
    if kind not in KINDS:
        raise OptionError(f"There is no sampler {kind!r}. The samplers are {', '.join(KINDS)}.")
    label = given.pop("label", None)
    options = {str(key).replace("-", "_"): value for key, value in sorted(given.items()) if value is not None}
    _check_options(kind, options)
    return Sampler(str(label) if label else _spell(kind, options), kind, options)


def parse_samplers(specs: Iterable[SamplerSpec], fast_math: bool = True) -> tuple[Sampler, ...]:
    """Each distinct sampler once, in the order given. Without `fast_math`, all get plain gradients."""
    _check_fast_math(fast_math)
    samplers: dict[str, Sampler] = {}
    for sampler in map(parse_sampler, specs):
        if samplers.setdefault(sampler.name, sampler) != sampler:
            raise OptionError(f"Two different samplers are both called {sampler.name!r}. Change one label.")
    return tuple(
        replace(each, options=each.options | {"fast_math": False})
        if each.fast_math and not fast_math
        else each
        for each in samplers.values()
    )


def _parse_options(text: str, spec: str) -> dict[str, Any]:
    options: dict[str, Any] = {}
    # A comma inside a list of blocks is not followed by `name=`.
    for item in re.split(r",(?=\s*[\w-]+\s*=)", text) if text.strip() else []:
        key, _, value = (part.strip() for part in item.partition("="))
        if not key or not value or key in options:
            raise OptionError(
                f"Cannot read the sampler {spec!r}. Give each option once, "
                "as in stanbounce:surrogate=flat,travel_time=3."
            )
        try:
            options[key] = value if key == "label" else tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            options[key] = value  # A bare word.
    return options


def _check_options(kind: str, options: dict[str, Any]) -> None:
    if kind in FAST_KINDS:
        options = dict(options)
        _check_fast_math(options.pop("fast_math", True))
    if not options:
        return
    if kind != "stanbounce":
        raise OptionError(f"{kind} runs with its defaults, so it cannot take {', '.join(options)}.")
    known = [option.name for option in fields(Request)]
    for name in options:
        if name not in known:
            raise OptionError(f"The dynamics have no option {name!r}. They have {', '.join(known)}.")
    read_request(**options)


def _check_fast_math(value: Any) -> None:
    if not isinstance(value, bool):
        raise OptionError(f"fast_math must be true or false, not {value!r}.")


def _spell(kind: str, options: dict[str, Any]) -> str:
    """The text that `parse_sampler` reads back as this sampler."""
    encode = json.JSONEncoder(separators=(",", ":"), default=float).encode
    items = (f"{key}={value if isinstance(value, str) else encode(value)}" for key, value in options.items())
    return f"{kind}:{','.join(items)}" if options else kind
