"""What stanli cannot run, in the user's terms: the construct and its line.

stanli gives no location. So it is asked again about ever shorter copies of the program.
"""

import re
import textwrap
import time
from collections.abc import Callable

from stanbounce.stan.backends.failures import is_index_or_size_error
from stanbounce.stan.program.declarations import TYPES
from stanbounce.stan.program.densities import statements_in
from stanbounce.stan.program.editor import Editor
from stanbounce.stan.source import Source

_PATIENCE_SECONDS = 60
_WIDTH = 100  # Of the code that is shown.
_NAMED = re.compile(r"(?:function |UserDefined |^|: )(?:stanbounce_)?(\w+)")
_SUFFIX = re.compile(r"_lu?p[dm]f$")
_INDEX = re.compile(r"(?:index|range) [-\d\[].*?(?= \w+=|$)")
_KINDS = {"complex": "complex numbers", "tuple": "tuples"}
# Plain words for stanli's own. A refusal that none of them matches is still located.
_MEANINGS = {
    "Complex": _KINDS["complex"],
    "Tuple": _KINDS["tuple"],
    "parameter transform": "a parameter of this type",
    "inlining too deep|recursion": "recursion this deep, or whose depth depends on a parameter",
    "unknown int|compile.time|data-only": "a size, index or count that depends on a parameter",
}


def is_bad_index(reason: str) -> bool:
    """Whether the fault is the program's own with these data, if the line ever runs."""
    return is_index_or_size_error(reason) and not re.search("unsupported|not supported", reason)


def describe(source: Source, reason: str, refusal: Callable[[str], str]) -> str:
    """The construct, its line and its code. `reason` is stanli's, and `refusal` gets that of other code."""
    editor = Editor(source.code)
    meaning = next((words for pattern, words in _MEANINGS.items() if re.search(pattern, reason)), None)
    calls = [] if meaning or is_bad_index(reason) else _calls(editor, reason)
    if len(calls) == 1:
        span: range | None = range(calls[0], calls[0] + 1)
    else:
        span = _first_refused(editor, source.code, lambda code: refusal(code) == reason)
    if span is None:
        return f"{meaning or 'a part'} of {source.origins[0][0]}, which could not be located."
    inner = [index for index in _reached(editor, span) if index in calls]
    if is_bad_index(reason):
        detail = reason.rpartition(": ")[2].rstrip(".")
        construct = f"this statement ({found[0] if (found := _INDEX.search(detail)) else detail})"
    elif inner:
        construct = f"this use of the function {editor[inner[0]]!r}"
    else:
        kinds = (_KINDS.get(editor[index].partition("_")[0]) for index in span if editor[index] in TYPES)
        construct = meaning or next(filter(None, kinds), "this statement")
    if re.search("runtime.(?:control|region)", reason) and not meaning:
        construct += " in a branch or loop that a parameter decides"
    first = (inner or span)[0]
    line = source.code.count("\n", 0, editor.tokens[first].start) + 1
    shown = editor.text(first, editor.after(first + 1) if inner else span.stop).removesuffix("{")
    return f"{construct}, in {source.place(line)}: `{textwrap.shorten(shown, _WIDTH, placeholder=' ...')}`."


def _calls(editor: Editor, reason: str) -> list[int]:
    """The uses of the function that stanli names. Of several, the innermost comes last."""
    for name in reversed(_NAMED.findall(reason)):
        stem = _SUFFIX.sub("", name)
        uses = [i for i in range(len(editor)) if editor[i + 1] == "(" and _SUFFIX.sub("", editor[i]) == stem]
        if uses := sorted(set(uses) - editor.definitions()):
            return uses
    return []


def _reached(editor: Editor, span: range) -> list[int]:
    """The tokens of a statement, and then those of the program's functions that it leads to."""
    tokens, unseen = list(span), editor.definitions()
    for index in tokens:
        stem = _SUFFIX.sub("", editor[index])
        for name in [name for name in sorted(unseen) if _SUFFIX.sub("", editor[name]) == stem]:
            unseen.remove(name)
            tokens += range(body := editor.after(name + 1), editor.after(body))
    return tokens


def _first_refused(editor: Editor, code: str, refuses: Callable[[str], bool]) -> range | None:
    """The statement with which the program first fails, or the loop or condition around it."""
    bodies = [opener for title, opener in editor.blocks().items() if title != "functions"]
    functions = [range(name, editor.after(editor.after(name + 1))) for name in sorted(editor.definitions())]
    statements = functions + [statement for opener in bodies for statement in statements_in(editor, opener)]

    def ends_badly(stop: int, last: str = "") -> bool:
        depth = editor.words[:stop].count("{") - editor.words[:stop].count("}")
        return refuses(code[: editor.tokens[stop - 1].end] + last + "}" * depth)

    deadline, low, high = time.monotonic() + _PATIENCE_SECONDS, 0, len(statements)
    while low < high:
        if time.monotonic() > deadline:
            return None
        middle = (low + high) // 2
        low, high = (low, middle) if ends_badly(statements[middle].stop) else (middle + 1, high)
    if low == len(statements):
        return None
    found = statements[low]
    before = range(statements[low - 1].stop if low else 0, found.start)
    header = next((i for i in before if editor[i] in ("for", "while", "if")), None)
    if header is not None and ends_badly(found.start, ' print("");'):
        return range(header, found.start)
    return found
