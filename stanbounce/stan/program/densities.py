"""Where a program that Stan's compiler has accepted applies a distribution."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from stanbounce.stan.program.editor import Editor

_CALL = re.compile(r"(\w+)_lu?p[dm]f")
_CONTROL = {"for", "while", "if", "profile"}
DISCRETE = re.compile(
    r"bernoulli|(beta_)?(neg_)?binomial|categorical|discrete_range|hypergeometric|(dirichlet_)?multinomial"
    r"|laplace_marginal|ordered_|poisson|yule_simon"
)


class Density(NamedTuple):
    """`y ~ normal(0, 1) T[0, ];` or `normal_lpdf(y | 0, 1)`. Places are tokens of an `Editor`."""

    name: str  # "normal"
    discrete: bool
    own: bool  # Whether the program defines it.
    scope: str  # The block, or the function, that it is in.
    statement: range  # With its semicolon.
    variate: range
    arguments: list[range]
    tilde: int | None
    truncation: list[range]  # None or two, which are empty where there is no bound.


def densities(editor: Editor) -> list[Density]:
    own = {editor[i] for i in editor.definitions()}
    found = []
    for scope, statement in _statements(editor):
        for i in statement:
            if editor[i] == "~":
                name, variate, tilde = editor[i + 1], range(statement.start, i), i
                arguments, following = items(editor, i + 2), editor.after(i + 2)
                truncation = items(editor, following + 1) if editor[following] == "T" else []
            elif (call := _CALL.fullmatch(editor[i])) and editor[i + 1] == "(":
                name, tilde, truncation = call[1], None, []
                variate, *arguments = items(editor, i + 1)
            else:
                continue
            is_own = f"{name}_lpdf" in own or f"{name}_lpmf" in own
            discrete = f"{name}_lpmf" in own if is_own else DISCRETE.match(name) is not None
            arguments = [argument for argument in arguments if argument]
            found.append(
                Density(name, discrete, is_own, scope, statement, variate, arguments, tilde, truncation)
            )
    return found


def text(editor: Editor, span: range) -> str:
    return editor.text(span.start, span.stop)


def names_in(editor: Editor, span: range) -> set[str]:
    """The variables whose values an expression takes, without those that only index them."""
    names, depth = set(), 0
    for i in span:
        if editor[i] == "[" and (depth or editor[i - 1].isidentifier() or editor[i - 1] in ("]", ")")):
            depth += 1
        elif editor[i] == "]" and depth:
            depth -= 1
        elif not depth and editor[i].isidentifier() and editor[i + 1] != "(":
            names.add(editor[i])
    return names


def surround(editor: Editor, statement: range, before: str = "", after: str = "") -> None:
    """Put other statements beside one, in braces if it is the whole body of a loop or a branch."""
    opening, closing = ("", "") if editor[statement.start - 1] in (";", "{", "}") else ("{", "}")
    editor.new[statement.start] = opening + before + editor.new[statement.start]
    editor.new[statement[-1]] += after + closing


def items(editor: Editor, opener: int) -> list[range]:
    """The parts of a bracketed group, between commas and the bar of a density."""
    close = editor.after(opener) - 1
    marks = [
        i
        for i in editor.level(opener + 1, close)
        if editor[i] == "," or (editor[i] == "|" and "|" not in (editor[i - 1], editor[i + 1]))
    ]
    return [range(start + 1, stop) for start, stop in zip([opener, *marks], [*marks, close], strict=True)]


def _statements(editor: Editor) -> Iterator[tuple[str, range]]:
    """The simple statements of each function, and of the blocks that make up the log density."""
    for name in sorted(editor.definitions()):
        if editor[body := editor.after(name + 1)] == "{":
            yield from ((editor[name], statement) for statement in statements_in(editor, body))
    for title, opener in editor.blocks().items():
        if title in ("transformed parameters", "model"):
            yield from ((title, statement) for statement in statements_in(editor, opener))


def statements_in(editor: Editor, opener: int) -> Iterator[range]:
    """The declarations and simple statements between two braces, at any depth."""
    i, stop = opener + 1, editor.after(opener) - 1
    while i < stop:
        if editor[i] in _CONTROL:
            i = editor.after(i + 1)
        elif editor[i] in ("}", "else") or _opens_block(editor, i):
            i += 1
        else:
            end = next(j for j in editor.level(i, stop) if editor[j] == ";") + 1
            yield range(i, end)
            i = end


def _opens_block(editor: Editor, index: int) -> bool:
    """A statement may also begin with an array, which has values and no semicolon."""
    inside = set(editor.words[index : editor.after(index)])
    return editor[index] == "{" and (";" in inside or bool(inside & _CONTROL) or inside == {"{", "}"})
