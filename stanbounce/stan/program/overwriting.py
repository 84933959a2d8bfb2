"""Copying the value of an assignment that moves a variable's elements, as `x[2:] = x[:N - 1]` does.

In a branch that a parameter decides, stanli would read what it had just written.
"""

from stanbounce.stan.program.editor import Editor


def copy_before_overwriting(editor: Editor) -> None:
    if not editor.find("if", "while"):
        return
    aliases = [(editor[i + 1], editor[i - 1]) for i in editor.find("=") if editor[i + 2] == ";"]
    for statement in editor.statements:
        start, value = statement.span.start, range(statement.mark + 1, statement.span[-1])
        if statement.kind == "=" and editor[start + 1] == "[":
            names = {editor[start], *(alias for name, alias in aliases if name == editor[start])}
            if _may_be_part_of(editor, names, value):
                is_array = not editor.accepts(statement.span, f"print(1 * ({editor.text(value)}));")
                editor.wrap(value, *(("reverse(reverse(", "))") if is_array else ("1 * (", ")")))


def _may_be_part_of(editor: Editor, names: set[str], value: range) -> bool:
    """Whether it may be a part of one of these variables as it stands, and not a new value."""
    places = list(editor.level(value.start, value.stop))
    words = {editor[i] for i in places}
    if "?" not in words and words & {"+", "-", "*", "/", ".*", "./"}:
        return False
    return bool(words & names) or any(
        editor[i] == "("
        and (editor[i - 1].startswith("to_") or not editor[i - 1].isidentifier())
        and _may_be_part_of(editor, names, range(i + 1, editor.after(i) - 1))
        for i in places
    )
