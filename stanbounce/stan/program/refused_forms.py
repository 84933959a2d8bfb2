"""Common forms that stanli refuses, written another way, mostly once it has."""

import re

from stanbounce.stan.program.editor import Editor

FATAL_MARK = "fatal_error: "
_EMPTY = re.compile(
    r"(\w+)_(?:lpmf|lcdf|lccdf|cdf): stanli compile: (?:int argument must|unsupported int size)"
)


def locate_rejections(editor: Editor) -> None:
    """stanli's messages have no location, and it refuses `fatal_error`, which a marked `reject` replaces."""
    for call in editor.calls("reject", "fatal_error"):
        editor.new[editor.after(call + 1) - 1] = f", \" (in 'program', line {editor.line(call)})\")"
        if editor[call] == "fatal_error":
            editor.new[call : call + 2] = "reject", f'("{FATAL_MARK}", '


def guard_empty_counts(editor: Editor) -> None:
    """Stan gives an empty array of integers probability 1. stanc makes one of a loop with no passes."""
    for name in set(_EMPTY.findall(" ".join(editor.refusals))):
        counts = 2 if name in ("binomial", "binomial_logit", "beta_binomial") else 1  # Trials come second.
        for i in editor.calls(*(f"{name}_{suffix}" for suffix in ("lpmf", "lupmf", "lcdf", "lccdf", "cdf"))):
            if filled := _are_filled(editor, editor.items(i + 1)[:counts]):
                otherwise = " : 1.0)" if editor[i] == f"{name}_cdf" else " : 0.0)"
                editor.wrap(range(i, editor.after(i + 1)), f"({filled} ? ", otherwise)
        for density in (density for density in editor.densities if density.name == name and density.tilde):
            if filled := _are_filled(editor, [density.variate, *density.arguments][:counts]):
                editor.wrap(density.statement, f"{{ if ({filled}) ", " }")


def _are_filled(editor: Editor, arrays: list[range]) -> str:
    repeatable = not any(editor[i].endswith(("_rng", "_lp")) for span in arrays for i in span)
    return " && ".join(f"size({editor.text(span)}) > 0" for span in arrays) * repeatable


def index_nested_arrays(editor: Editor) -> None:
    """In `for (row in rows)` over an array of containers, the interpreter counts each number as a row."""
    for loop in (s for s in editor.statements if s.kind == "for" and editor.next(s.span.start + 2, ":") < 0):
        name, array = loop.span.start + 2, editor.text(loop.own[4:-1])
        written = {editor[s.span.start] for s in loop.walk() if s.kind == "="}
        if (
            editor[name + 3] == ")"
            and array not in written
            and editor.accepts(loop.span, f"print(reverse({array})[1][1]);")
        ):
            for i in (i for i in loop.inside[0].span if editor[i] == editor[name] and editor[i + 1] != "("):
                editor.new[i] = f"{array}[{editor[name]}]"
            editor.new[name + 2] = f"1:size({array})"


def jump_inside_while(editor: Editor) -> None:
    """A parameter may decide on a `break`, `continue` or `return` only inside a `while`. One pass will do."""
    if not any(" outside a loop" in refusal for refusal in editor.refusals):
        return
    for scope, body in editor.bodies:
        if any(s.kind == "return" and s.span.stop != body.span[-1] for s in body.walk()):
            editor.wrap(body.span, "{ while (1) ", " }")
        elif scope != "transformed data":
            loops = [
                s.span
                for s in body.walk()
                if s.kind == "for" and editor.words_of(s.span) & {"break", "continue"}
            ]
            for loop in (loop for loop in loops if not any(loop.start in outer[1:] for outer in loops)):
                editor.wrap(loop, "{ while (1) { ", " break; } }")


def gather_in_loops(editor: Editor) -> None:
    """`mu[group]`, where `mu` is an array of vectors or matrices and `group` is one of integers."""
    if not any("unsupported index expression" in refusal for refusal in editor.refusals):
        return
    kinds = set()
    for statement in editor.statements:
        for i in (i for i in statement.own[1:] if editor[i].isidentifier() and editor[i + 1] == "["):
            (index, *others), name = editor.items(i + 1), editor[i]
            if others or i < statement.mark * (statement.kind == "=") or statement.kind == "{":
                continue
            if not editor.accepts(statement.span, f"array[1] int stanbounce_x = {editor.text(index)};"):
                continue
            for kind, sizes in (("vector", "1"), ("row_vector", "1"), ("matrix", "1, 1")):
                if editor.accepts(statement.span, f"array[1] {kind}[{sizes}] stanbounce_x = {name};"):
                    editor.new[i], editor.new[i + 1], editor.new[index.stop] = (
                        f"stanbounce_{kind}_at({name}",
                        ", ",
                        ")",
                    )
                    kinds.add(kind)
    for kind in sorted(kinds):
        sizes = "rows(x[1]), cols(x[1])" if kind == "matrix" else "num_elements(x[1])"
        editor.define(
            f"array[] {kind} stanbounce_{kind}_at(array[] {kind} x, array[] int at) {{ array[size(at)] "
            f"{kind}[{sizes}] y; for (n in 1:size(at)) y[n] = x[at[n]]; return y; }} "
        )
