"""Which samplers can be measured, and how a user names one."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from importlib.util import find_spec
from typing import Any, NamedTuple

from stanbounce.errors import OptionError, require
from stanbounce.run.options import Options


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

SamplerSpec = str | Mapping[str, Any]


@dataclass(frozen=True)
class Sampler:
    """A sampler to run. `options` fix stanbounce's dynamics, and `fast_math` for it and for Stan's NUTS."""

    name: str  # What tables call it.
    kind: str
    options: dict[str, Any] = field(default_factory=dict)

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


def parse_samplers(specs: Iterable[SamplerSpec]) -> tuple[Sampler, ...]:
    """Each distinct sampler once, in the order given."""
    samplers: dict[str, Sampler] = {}
    for sampler in map(parse_sampler, specs):
        if samplers.setdefault(sampler.name, sampler) != sampler:
            raise OptionError(f"Two different samplers are both called {sampler.name!r}. Change one label.")
    return tuple(samplers.values())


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
    if kind in ("stanbounce", "stan", "stan-dense"):
        Options(fast_math=options.get("fast_math", Options.fast_math))
        options = {name: value for name, value in options.items() if name != "fast_math"}
    if not options:
        return
    if kind != "stanbounce":
        raise OptionError(f"{kind} runs with its defaults, so it cannot take {', '.join(options)}.")
    from stanbounce.warmup.request import Request

    known = [option.name for option in fields(Request)]
    for name in options:
        if name not in known:
            raise OptionError(f"The dynamics have no option {name!r}. They have {', '.join(known)}.")
    Request(**options)


def _spell(kind: str, options: dict[str, Any]) -> str:
    """The text that `parse_sampler` reads back as this sampler."""
    encode = json.JSONEncoder(separators=(",", ":"), default=float).encode
    items = (f"{key}={value if isinstance(value, str) else encode(value)}" for key, value in options.items())
    return f"{kind}:{','.join(items)}" if options else kind
