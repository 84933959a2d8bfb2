"""Copying the value of an assignment that moves a variable's elements, as `x[2:] = x[:N - 1]` does.

In a branch that a parameter decides, stanli would read what it had just written.
"""

from collections.abc import Callable, Iterator

from stanbounce.stan.program.editor import Editor

# Each makes a copy of its own: of a number, vector or matrix, and of an array.
_COPIES = (("1 * (", ")"), ("reverse(reverse(", "))"))
_STARTS = (";", "{", "}", ")", "else")  # What a statement can follow.


def copy_before_overwriting(code: str, compiles: Callable[[str], bool]) -> str:
    editor = Editor(code)
    if not editor.find("if", "while"):
        return code
    for equals, end in _moves_within_a_variable(editor):
        for opening, closing in _COPIES:
            editor.new[equals], editor.new[end] = f"= {opening}", f"{closing};"
            if compiles(editor.code()):
                break
        else:
            editor.new[equals], editor.new[end] = "=", ";"
    return editor.code()


def _moves_within_a_variable(editor: Editor) -> Iterator[tuple[int, int]]:
    """The `=` and the `;` of each assignment whose value may be a part of its own variable, as it stands."""
    aliases = [(editor[i + 1], editor[i - 1]) for i in editor.find("=") if editor[i + 2] == ";"]
    for start in range(len(editor)):
        if editor[start - 1] not in _STARTS or editor[start + 1] != "[" or not editor[start].isidentifier():
            continue
        equals = next(i for i in editor.level(start + 1, len(editor) + 1) if editor[i] != "[")
        if editor[equals] != "=" or editor[equals + 1] == "=":
            continue
        end = next((i for i in editor.level(equals, len(editor)) if editor[i] == ";"), equals)
        names = {editor[start], *(alias for name, alias in aliases if name == editor[start])}
        if _may_be_part_of(editor, names, equals + 1, end):
            yield equals, end


def _may_be_part_of(editor: Editor, names: set[str], start: int, stop: int) -> bool:
    places = list(editor.level(start, stop))
    if not any(editor[i] == "?" for i in places) and any(editor[i] in ("+", "-", "*", "/") for i in places):
        return False
    return any(
        editor[i] in names
        or (
            editor[i] == "("
            and (editor[i - 1].startswith("to_") or not editor[i - 1].isidentifier())
            and _may_be_part_of(editor, names, i + 1, editor.after(i) - 1)
        )
        for i in places
    )
