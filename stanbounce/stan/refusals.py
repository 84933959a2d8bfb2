"""What stanli cannot run, in the user's terms: the construct and its line.

stanli gives no location. So it is asked again about ever shorter copies of the program.
"""

import bisect
import re
import textwrap
import time
from collections.abc import Callable

from stanbounce.stan.backends import sandbox, trial
from stanbounce.stan.program.reader import TYPES, Outline, Statement, stem
from stanbounce.stan.source import Source

_PATIENCE_SECONDS = 30
_WIDTH = 100  # Of the code that is shown.
_NAMED = re.compile(r"(?:function |UserDefined |^|: )(?:stanbounce_)?(\w+)")
_INDEX = re.compile(r"(?:index|range) [-\d\[].*?(?= \w+=|$)")
_KINDS = {"complex": "complex numbers", "tuple": "tuples"}
# Plain words for stanli's own. A refusal that none of them matches is still located.
_MEANINGS = {
    "Complex": _KINDS["complex"],
    "Tuple": _KINDS["tuple"],
    "parameter transform": "a parameter of this type",
    "inlining too deep|recursion": "recursion this deep, or whose depth depends on a parameter",
    "unknown int|compile.time|data-only": "a size, index or count that depends on a parameter",
    trial.DIFFERS: "the program without miscalculating it, which first shows in this statement",
    trial.CONSTANTS: "a '~' that a parameter decides to run, where that is not written with 'target +='",
    trial.UNCHECKED: "this statement in a program that branches on a parameter, since that cannot be checked",
    sandbox.CRASHES: "this statement without crashing",
    sandbox.OUT_OF_TIME: "this statement in any reasonable time",
}


def describe(source: Source, reason: str, refusal: Callable[[str], str]) -> str:
    """The construct, its line and its code. `reason` is stanli's, and `refusal` gets that of other code."""
    outline, is_bad_index = Outline(source.code), reason.startswith(trial.BAD_INDEX)
    meaning = next((words for pattern, words in _MEANINGS.items() if re.search(pattern, reason)), None)
    calls = [] if meaning or is_bad_index else _calls(outline, reason)
    if len(calls) == 1:
        span: range | None = range(calls[0], calls[0] + 1)
    else:
        span = _first_refused(outline, lambda code: refusal(code) == reason)
    if span is None:
        return f"a part of {source.origins[0][0]} that could not be located ({meaning or reason})."
    inner = [index for index in outline.reached(span) if index in calls]
    if is_bad_index:
        detail = reason.rpartition(": ")[2].rstrip(".")
        construct = f"this statement ({found[0] if (found := _INDEX.search(detail)) else detail})"
    elif inner:
        construct = f"this use of the function {outline[inner[0]]!r}"
    else:
        kinds = (_KINDS.get(word.partition("_")[0]) for word in outline.words_of(span) & TYPES)
        construct = meaning or next(filter(None, kinds), "this statement")
    if re.search("runtime.(?:control|region)", reason) and not meaning:
        construct += " in a branch or loop that a parameter decides"
    shown = range(inner[0], outline.after(inner[0] + 1)) if inner else span
    code = textwrap.shorten(outline.text(shown), _WIDTH, placeholder=" ...")
    return f"{construct}, in {source.place(outline.line(shown.start))}: `{code}`."


def _calls(outline: Outline, reason: str) -> list[int]:
    """The uses of the function that stanli names. Of several, the innermost comes last."""
    for name in reversed(_NAMED.findall(reason)):
        if uses := outline.calls(*(word for word in outline.words if stem(word) == stem(name))):
            return uses
    return []


def _first_refused(outline: Outline, refuses: Callable[[str], bool]) -> range | None:
    """The statement with which the program first fails. A `while` is never cut short: it might not end."""
    deadline = time.monotonic() + _PATIENCE_SECONDS

    def ends_badly(stop: int, last: str = "") -> bool:
        depth = outline.words[:stop].count("{") - outline.words[:stop].count("}")
        return time.monotonic() > deadline or refuses(outline.up_to(stop - 1) + last + "}" * depth)

    statements = [Statement("while", function.span) for function in outline.functions]
    statements += [s for scope, body in outline.bodies if scope in outline.blocks for s in body.inside]
    found = None
    while (first := bisect.bisect(statements, False, key=lambda s: ends_badly(s.span.stop))) < len(
        statements
    ):
        found = statements[first]
        if found.kind == "while" or not found.inside:
            break
        if found.kind != "{" and ends_badly(found.own.stop, ' print("");'):
            return found.own
        statements = list(found.inside)
    return found.span if found else None
