"""The stand-ins' definitions, read from the files beside this one.

Blank lines part the definitions, which have Stan's own names and signatures. Above one, `// T: real | vector`
repeats it with each type in place of the word `T`. In a body, `native_f` is stanli's own `f`. An overload
must not hand its own vectors or matrices straight to another: stanli cannot run the compiled call.
"""

import re
from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

PREFIX = "stanbounce_"
_CHOICE = re.compile(r"^// (\w): (.*)$", re.MULTILINE)
_HEAD = re.compile(r"(.*?) (\w+)\((.*?)\)")


class StandIn(NamedTuple):
    definitions: list[str]  # Each on one line.
    on_refusal: bool  # stanli has some forms of it, so it is supplied only once stanli has refused one.
    elementwise: tuple[str, ...]  # If so, the types of its scalar form. Each real goes through `reals`.


@cache
def catalogue() -> dict[str, StandIn]:
    found: dict[str, StandIn] = {}
    for file in ("elementwise", "generators", "functions", "on_refusal"):
        for definition in _definitions(file):
            head = _HEAD.match(definition)
            assert head is not None
            result, name, arguments = head.groups()
            kinds = tuple(part.split()[0] for part in arguments.split(",")) if file == "elementwise" else ()
            stand_in = found.setdefault(name, StandIn([], file == "on_refusal", kinds))
            stand_in.definitions.extend([definition, *_container_forms(result, name, kinds)])
    return found


def _definitions(file: str) -> Iterator[str]:
    text = Path(__file__).with_name(f"{file}.stanfunctions").read_text(encoding="utf-8")
    for paragraph in text.split("\n\n"):
        choices = {word: types.split(" | ") for word, types in _CHOICE.findall(paragraph)}
        code = " ".join(re.sub("//.*", "", paragraph).split())
        for chosen in product(*choices.values()) if code else ():
            definition = code
            for word, kind in zip(choices, chosen, strict=True):
                definition = re.sub(rf"\b{word}\b", kind, definition)
            yield definition


def _container_forms(result: str, name: str, kinds: tuple[str, ...]) -> Iterator[str]:
    """The function for each mix of scalars and arrays. A generator gives an array, and the rest a total."""
    for many in list(product((False, True), repeat=len(kinds)))[1:]:
        declared = ", ".join(f"{'array[] ' * many[i]}{kind} a{i}" for i, kind in enumerate(kinds))
        first, *others = (f"size(a{i})" for i, is_array in enumerate(many) if is_array)
        checks = "".join(
            f'if ({size} != {first}) reject("{name}: its arguments must match in size"); ' for size in others
        )
        head, *rest = (f"a{i}" + "[n]" * is_array for i, is_array in enumerate(many))
        if name.endswith("_rng"):
            returned, separator, total = f"array[] {result}", ", ", "each"
        else:
            returned, separator = result, " | "
            total = "prod(to_vector(each))" if name.endswith("_cdf") else "sum(each)"
        call = f"{name}({head}{separator * bool(rest)}{', '.join(rest)})"
        yield (
            f"{returned} {name}({declared}) {{ {checks}array[{first}] {result} each; "
            f"for (n in 1:{first}) each[n] = {call}; return {total}; }}"
        )
