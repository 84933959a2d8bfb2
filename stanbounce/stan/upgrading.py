"""Reading a program that was written for an older Stan. Stan's compiler decides whether it is one."""

import re
from dataclasses import replace

from stanbounce.stan.backends import stanc
from stanbounce.stan.backends.bridgestan import show
from stanbounce.stan.program import removed_syntax
from stanbounce.stan.program.tokens import Tokens
from stanbounce.stan.source import MAX_PROGRAM_NESTING, Source

_MAX_REPAIRS = 100  # Each costs a compilation.
_REAL_CONDITION = re.compile(
    r"Condition in (?:conditional|while-loop) must be of type int\.\s+Instead found type real"
)
_REAL_OPERAND = re.compile(
    r"fix operator (?:!|&&|\|\|)\..*incompatible type:\s+(?:real|int, real|real, int|real, real)\.", re.DOTALL
)
_TAKEN_NAME = re.compile("already declared in the Stan Math library|jacobian adjustment can only be applied")
_SPAN = re.compile(r"line (\d+), column (\d+) to (?:line (\d+), )?column (\d+)")


def upgraded(source: Source, *, quiet: bool = False) -> Source:
    """The program in today's syntax, with a line to say so. One that compiles as it is comes back itself."""
    if Tokens(source.code).depth > MAX_PROGRAM_NESTING or stanc.syntax_error(source.code) is None:
        return source
    code = _repaired(removed_syntax.upgrade(source.code))
    pairs = zip(source.code.split("\n"), code.split("\n"), strict=True)
    changed = frozenset(number for number, (old, new) in enumerate(pairs, 1) if old != new)
    if changed and not quiet:
        renamed = "".join(f" {name!r} is now '{name}_'." for name in removed_syntax.new_keywords(source.code))
        show(
            f"{source.origins[0][0]} uses syntax that Stan has removed, so it was upgraded in memory. "
            f"The file is unchanged.{renamed}\n"
        )
    return replace(source, code=code, upgraded=changed)


def _repaired(code: str) -> str:
    """Some changes hang on types, or on what Stan's library holds. The compiler points at each in turn."""
    for _ in range(_MAX_REPAIRS):
        repaired = _repair(code, stanc.syntax_error(code) or "")
        if repaired == code:
            break
        code = repaired
    return code


def _repair(code: str, error: str) -> str:
    span = _SPAN.search(error)
    if span is None:
        return code
    raw = code.encode()  # The compiler's columns count bytes.
    start, stop = _offset(raw, span[1], span[2]), _offset(raw, span[3] or span[1], span[4])
    before, blamed, after = (
        part.decode(errors="replace") for part in (raw[:start], raw[start:stop], raw[stop:])
    )
    if _REAL_CONDITION.search(error):
        return f"{before}({blamed}) != 0{after}"
    if _REAL_OPERAND.search(error):
        return before + removed_syntax.compare_with_zero(blamed) + after
    if _TAKEN_NAME.search(error) and (name := re.search(r"(\w+)\s*\(", blamed)):
        return removed_syntax.rename_function(code, name[1])
    return code


def _offset(raw: bytes, line: str, column: str) -> int:
    return sum(len(earlier) + 1 for earlier in raw.split(b"\n")[: int(line) - 1]) + int(column)
