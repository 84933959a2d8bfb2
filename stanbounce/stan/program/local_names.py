"""A name of its own for each local variable that shares one with another scope.

stanli looks some variables up by name alone. It then reads the wrong one, with no error, or crashes.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

from stanbounce.stan.program.declarations import TYPES
from stanbounce.stan.program.editor import Editor

_MARK = "_stanbounce_local_"


def rename_locals(code: str) -> str:
    editor, number = Editor(code), 0
    for region, bodies in _regions(editor):
        uses: dict[str, list[int]] = defaultdict(list)
        looped: dict[str, set[int]] = defaultdict(set)  # Loops may share a name among themselves.
        for i in region:
            # A function may have a variable's name, and so may the exponent of `1.e-3`.
            if editor[i + 1] != "(" and editor[i - 1] != ".":
                uses[editor[i]].append(i)
            elif editor[i] == "for":
                looped[editor[i + 2]].update(range(i + 2, _end_of_statement(editor, i)))
        scopes = [
            (editor[i], range(i, editor.after(body))) for body in bodies for i in _declared(editor, body)
        ]
        for name, scope in [*scopes, *looped.items()]:
            if len(own := [i for i in uses[name] if i in scope]) < len(uses[name]):
                number += 1
                for i in own:
                    editor.new[i] = f"{name}{_MARK}{number}"
    return editor.code()


def as_written(message: str) -> str:
    """One of stanli's messages, with the program's own names."""
    return re.sub(rf"{_MARK}\d+", "", message)


def _regions(editor: Editor) -> Iterator[tuple[range, list[int]]]:
    """Each function, and then all the other blocks, with the braces that may hold local variables."""
    blocks, start = editor.blocks(), 0
    if "functions" in blocks:
        for stop in (editor.after(i) for i in editor.level(2, editor.after(1)) if editor[i] == "{"):
            region, start = range(max(start, 2), stop), stop
            yield region, [i for i in region if editor[i] == "{"]
    outer, region = {i for title, i in blocks.items() if title != "model"}, range(start, len(editor))
    yield region, [i for i in region if editor[i] == "{" and i not in outer]


def _declared(editor: Editor, opener: int) -> Iterator[int]:
    """The names that are declared directly inside these braces."""
    declaring = expected = False
    for i in editor.level(opener + 1, editor.after(opener)):
        if editor[i] in TYPES and editor[i - 1] in (";", "{", "}"):
            declaring = expected = True
        elif editor[i] in (",", ";"):
            declaring = expected = declaring and editor[i] == ","
        elif expected and editor[i].isidentifier() and editor[i] not in TYPES:
            expected = False
            yield i


def _end_of_statement(editor: Editor, start: int) -> int:
    """The token after it."""
    while True:
        while editor[start] in ("for", "while", "profile"):
            start = editor.after(start + 1)
        if editor[start] == "{":
            return editor.after(start)
        if editor[start] != "if":
            return next((i + 1 for i in editor.level(start, len(editor)) if editor[i] == ";"), len(editor))
        start = _end_of_statement(editor, editor.after(start + 1))
        if editor[start] != "else":
            return start
        start += 1
