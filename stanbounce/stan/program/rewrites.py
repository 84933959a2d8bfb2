"""Small edits that let stanli run more programs, and say where they fail. Lines keep their numbers."""

import re

from stanbounce.stan.program.declarations import Outline

FATAL_MARK = "fatal_error: "

_Edit = tuple[int, int, str]  # Replace the code from here to there by this.


def adapt(code: str) -> str:
    """The same model, in the part of the language that stanli has."""
    if not re.search("reject|fatal_error", code):
        return code
    outline = Outline(code)
    pieces, position = [], 0
    for start, end, text in sorted(_locate_refusals(outline)):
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
