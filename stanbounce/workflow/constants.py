"""A program with the constants that `~`, `_lupdf` and `_lupmf` let Stan drop."""

import re

from stanbounce.errors import ModelError
from stanbounce.stan.program.densities import Density, densities, surround, text
from stanbounce.stan.program.editor import Editor


def with_constants(code: str) -> str:
    """Lines keep their numbers."""
    editor = Editor(code)
    for i, word in enumerate(editor.words):
        editor.new[i] = re.sub(r"_lup([dm]f)$", r"_lp\1", word) if editor[i + 1] in ("(", ",") else word
    for density in densities(editor):
        if density.truncation:
            _add_the_difference(editor, density)
        elif (tilde := density.tilde) is not None:
            start = density.statement.start
            editor.new[start] = f"target += {_function(density, 'lp')}({editor.new[start]}"
            editor.new[tilde : tilde + 3] = "|" * bool(density.arguments), "", ""
    return editor.code()


def _add_the_difference(editor: Editor, density: Density) -> None:
    """The statement stays, so that Stan truncates it in its own way, which drops nothing."""
    if density.scope != "model":
        raise ModelError(
            f"The constants of `{text(editor, density.statement)}` in the function {density.scope} cannot be "
            "restored. Move the statement to the model block, or write it with target +=."
        )
    given = ", ".join(text(editor, argument) for argument in density.arguments)
    call = f"({text(editor, density.variate)}{' | ' * bool(given)}{given})"
    difference = f"{_function(density, 'lp')}{call} - {_function(density, 'lup')}{call}"
    surround(editor, density.statement, after=f" target += {difference};")


def _function(density: Density, kind: str) -> str:
    return f"{density.name}_{kind}{'mf' if density.discrete else 'df'}"
