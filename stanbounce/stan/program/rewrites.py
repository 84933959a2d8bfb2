"""Small edits that let stanli run more programs, and say where they fail. Lines keep their numbers."""

import re
from functools import cache
from pathlib import Path

from stanbounce.stan.program.declarations import Outline

FATAL_MARK = "fatal_error: "
_PREFIX = "stanbounce_"

_Edit = tuple[int, int, str]  # Replace the code from here to there by this.


def adapt(code: str) -> str:
    """The same model, in the part of the language that stanli has."""
    if not re.search("reject|fatal_error|_rng", code):
        return code
    outline = Outline(code)
    pieces, position = [], 0
    for start, end, text in sorted([*_locate_refusals(outline), *_supply_generators(outline)]):
        pieces += [code[position:start], text]
        position = end
    return "".join(pieces) + code[position:]


def _locate_refusals(outline: Outline) -> list[_Edit]:
    """stanli's messages have no location, and it refuses `fatal_error`, which a marked `reject` replaces."""
    edits = []
    for function in ("reject", "fatal_error"):
        for call in outline.calls(function):
            edits.append((call.close, call.close, f", \" (in 'program', line {call.lines.start})\""))
            if function == "fatal_error":
                edits.append((call.start, call.start + len(function), "reject"))
                edits.append((call.open + 1, call.open + 1, f'"{FATAL_MARK}", '))
    return edits


def _supply_generators(outline: Outline) -> list[_Edit]:
    edits, supplied = [], ""
    words = {token.text for token in outline.tokens}
    for name, definition in _stand_ins().items():
        if name in words:
            edits += [(call.start, call.start, _PREFIX) for call in outline.calls(name)]
            supplied += definition
    if not supplied:
        return []
    if outline.tokens[0].text == "functions":
        return [*edits, (outline.tokens[1].end, outline.tokens[1].end, supplied)]
    return [*edits, (0, 0, f"functions {{{supplied}}} ")]


@cache
def _stand_ins() -> dict[str, str]:
    """Each function's definition, renamed and on one line."""
    text = Path(__file__).with_name("stand_ins.stanfunctions").read_text(encoding="utf-8")
    definitions = [" ".join(definition.split()) for definition in text.split("\n\n")[1:]]
    names = [definition.partition("(")[0].split()[-1] for definition in definitions]
    return {
        name: code.replace(name, _PREFIX + name, 1) for name, code in zip(names, definitions, strict=True)
    }
