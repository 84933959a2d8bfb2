"""Edits that keep stanli from silently miscalculating a program's own functions."""

import re

from stanbounce.stan.program.declarations import Outline
from stanbounce.stan.program.editor import Editor

_NOT_TO_PASTE = re.compile(r"(?:_rng|cholesky_decompose|_spd|eigen\w+_sym)$")


def protect_functions(code: str) -> str:
    if "functions" not in code:
        return code
    editor = Editor(code)
    if editor[0] == "functions":
        _hide_the_data(editor, [declared.name for declared in Outline(code).declarations["data"]])
        _evaluate_arguments_once(editor)
    return editor.code()


def _hide_the_data(editor: Editor, data_names: list[str]) -> None:
    """A local that is named like a data variable would start with that variable's size and values."""
    truncations = {editor.after(tilde + 2) for tilde in editor.find("~")}  # Where a T is no variable.
    for index in editor.find(*data_names):
        if 1 < index < editor.after(1) and editor[index + 1] != "(" and index not in truncations:
            editor.new[index] += "_stanbounce"


def _evaluate_arguments_once(editor: Editor) -> None:
    """Inlining pastes an argument wherever it is used, so `f(normal_rng(0, 1))` would draw anew at each use.

    And to learn the size of a pasted decomposition, stanli would run it on a matrix of NaN, which fails.
    A function is not inlined if it has an overload, even one that is never called.
    """
    passed_one = {
        editor[index]
        for index in editor.find(*(editor[index] for index in editor.definitions()))
        if editor[index + 1] == "("
        and any(map(_NOT_TO_PASTE.search, editor.words[index + 1 : editor.after(index + 1)]))
    }
    for name in sorted(passed_one):
        variate = "int" if name.endswith("_lpmf") else "real"
        editor.new[1] += f" real {name}({variate} y, array[,,,,,,,] int unused) {{ return 0; }}"
