"""Keeping from stanc's optimiser what it mistranslates, above all as it pastes functions into callers."""

import re

from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.reader import BLOCKS, Outline

_NOT_TO_PASTE = re.compile(r"(?:_rng|^target|cholesky_decompose|_spd|eigen\w+_sym)$")


def give_void_functions_a_value(editor: Editor) -> None:
    """A bare `return` is lost in pasting, and stanli cannot call a void function that was not pasted."""
    void = [function for function in editor.functions if editor[function.span.start] == "void"]
    names = {
        function.name for function in void if editor.unoptimised or "return" in editor.words_of(function.span)
    }
    for function in (function for function in void if function.name in names):
        editor.new[function.span.start] = "real"
        for statement in editor.statement(function.opener).walk() if function.opener else ():
            if statement.kind == "return":
                editor.new[statement.span.start] += " 0"
        editor.new[function.span[-1]] = "return 0; }" if function.opener else ";"
    for statement in editor.statements:
        if statement.kind == ";" and editor[statement.span.start] in names:
            editor.wrap(statement.span, "{ real stanbounce_nothing = ", " }")


def make_returns_leave(editor: Editor) -> None:
    """A pasted `return` becomes a flag and a `break`, but only if the function has two of them.

    And the flag is looked at after each `for`, but not after a `while`, which so needs an idle `for`.
    """
    for function in editor.functions:
        statements = list(editor.statement(function.opener).walk()) if function.opener else []
        returns = [statement.span for statement in statements if statement.kind == "return"]
        if len(returns) == 1 and returns[0].stop != function.span[-1]:
            editor.wrap(returns[0], "{ ", f" {editor.text(returns[0])} }}")
        for statement in reversed(statements):
            if statement.kind == "while" and any(span.start in statement.span for span in returns):
                editor.wrap(statement.span, "{ ", " for (stanbounce_idle in 1:1) {} }")


def evaluate_calls_once(editor: Editor) -> None:
    """An argument is pasted wherever it is used, so `f(normal_rng(0, 1))` would draw anew at each use.

    To learn the size of a pasted decomposition, stanli would run it on a matrix of NaN, which fails. And
    `continue` would skip what is pasted from the condition of a `while`. A function is not pasted if it has
    an overload, even one that is never called.
    """
    loops = [s for s in editor.statements if s.kind == "while" and "continue" in editor.words_of(s.span)]
    names = {
        editor[call]
        for call in editor.calls(*(function.name for function in editor.functions))
        if any(map(_NOT_TO_PASTE.search, editor.words_of(range(call + 1, editor.after(call + 1)))))
        or any(call in loop.own for loop in loops)
    }
    for name in sorted(names):
        variate = "int" if name.endswith("_lpmf") else "real"
        editor.define(f" real {name}({variate} y, array[,,,,,,,] int unused) {{ return 0; }}")


def keep_unused_calls(editor: Editor) -> None:
    """A value that nothing reads would be dropped, though computing it may reject the point.

    Asking for its size is a use to stanc, and costs stanli nothing.
    """
    outer = {d.name for title in BLOCKS[1:] if title != "model" for d in editor.declarations[title]}
    for scope, body in editor.bodies:
        read = {"target", "jacobian", *(outer if scope in editor.blocks else ())}
        for statement in reversed(list(body.walk())):
            start = statement.span.start
            names = {d.name for d in editor.declared(statement)} | (
                {editor[start]} if statement.kind == "=" else set()
            )
            unused = sorted(names - read)
            if any(editor[i].isidentifier() and editor[i + 1] == "(" for i in statement.own):
                if unused:
                    editor.surround(
                        statement.span, after="".join(f' if (size({n}) < 0) reject("");' for n in unused)
                    )
            elif unused and not names & read:
                continue
            overwrites = editor[start + 1] == "=" or statement.kind == "declaration"
            read = (
                (read - names if overwrites else read)
                | editor.words_of(statement.own[1:])
                | ({editor[start]} - names)
            )


def needs_inlining(outline: Outline) -> bool:
    """In a function that is not pasted, stanli drops other constants than Stan, which no reference shows."""
    words = {
        outline[i] for function in outline.functions if function.name.endswith("_lp") for i in function.span
    }
    return any(word == "~" or word.endswith(("_lupdf", "_lupmf")) for word in words)
