"""A name of its own for each local variable, loop variable and argument.

stanli looks some variables up by name alone. It then reads the wrong one, with no error, or crashes.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

from stanbounce.stan.program.editor import Editor

_MARK = "_stanbounce_local_"


def rename_locals(editor: Editor) -> None:
    truncations = {editor.after(tilde + 2) for tilde in editor.find("~")}  # Where a T is no variable.
    uses = defaultdict(list)
    for i, word in enumerate(editor.words):
        if editor[i + 1] != "(" and i not in truncations:
            uses[word].append(i)
    for number, (place, end) in enumerate(_scopes(editor)):
        for i in uses[editor[place]]:
            if place <= i < end:
                editor.new[i] = f"{editor[i]}{_MARK}{number}"


def as_written(message: str) -> str:
    """One of stanli's messages, with the program's own names."""
    return re.sub(rf"{_MARK}\d+", "", message)


def _scopes(editor: Editor) -> Iterator[tuple[int, int]]:
    """Where each is declared, and where its scope ends."""
    for function in editor.functions:
        yield from (
            (argument[-1], function.span.stop) for argument in editor.items(function.place + 1) if argument
        )
    outermost = [span for title, span in editor.blocks.items() if title != "model"]
    for statement in editor.statements:
        if statement.kind == "for":
            yield statement.span.start + 2, statement.span.stop
        elif statement.span not in outermost:
            yield from ((d.place, statement.span.stop) for s in statement.inside for d in editor.declared(s))
