"""Reading a program that was written for an older Stan. Stan's compiler decides whether it is one."""

import re
from dataclasses import replace

from stanbounce.stan.backends import embedded
from stanbounce.stan.backends.bridgestan import show
from stanbounce.stan.program import removed_syntax
from stanbounce.stan.program.declarations import nesting, tokenize
from stanbounce.stan.source import MAX_PROGRAM_NESTING, Source

_MAX_CONDITIONS = 100  # Each costs a compilation.
_REAL_CONDITION = re.compile(
    r"""Condition\ in\ (?:conditional|while-loop)\ must\ be\ of\ type\ int\.\s+Instead\ found\ type\ real\.
    | fix\ operator\ (?:!|&&|\|\|)\..*incompatible\ type:\s+(?:real|int,\ real|real,\ int|real,\ real)\.""",
    re.VERBOSE | re.DOTALL,
)
_SPAN = re.compile(r"line (\d+), column (\d+) to (?:line (\d+), )?column (\d+)")


def upgraded(source: Source, *, quiet: bool = False) -> Source:
    """The program in today's syntax, with a line to say so. One that compiles as it is comes back itself."""
    if nesting(tokenize(source.code)) > MAX_PROGRAM_NESTING or embedded.syntax_error(source.code) is None:
        return source
    code = _with_integer_conditions(removed_syntax.upgrade(source.code))
    pairs = zip(source.code.split("\n"), code.split("\n"), strict=True)
    changed = frozenset(number for number, (old, new) in enumerate(pairs, 1) if old != new)
    if changed and not quiet:
        renamed = "".join(f" {name!r} is now '{name}_'." for name in removed_syntax.new_keywords(source.code))
        show(
            f"{source.origins[0][0]} uses syntax that Stan has removed, so it was upgraded in memory. "
            f"The file is unchanged.{renamed}\n"
        )
    return replace(source, code=code, upgraded=changed)


def _with_integer_conditions(code: str) -> str:
    """Reals were once truth values. Only the compiler knows the types, so it points at each in turn."""
    for _ in range(_MAX_CONDITIONS):
        error = embedded.syntax_error(code) or ""
        span = _SPAN.search(error)
        if span is None or not _REAL_CONDITION.search(error):
            break
        raw = code.encode()  # The compiler's columns count bytes.
        start, stop = _offset(raw, span[1], span[2]), _offset(raw, span[3] or span[1], span[4])
        condition = removed_syntax.compare_with_zero(raw[start:stop].decode())
        code = raw[:start].decode() + condition + raw[stop:].decode()
    return code


def _offset(raw: bytes, line: str, column: str) -> int:
    return sum(len(earlier) + 1 for earlier in raw.split(b"\n")[: int(line) - 1]) + int(column)
