"""Statements with a tilde, written out as `target +=`: their truncations, or the whole of them."""

import re

from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.reader import Density


def write_out_vector_truncations(editor: Editor) -> None:
    """For `y ~ normal(mu, sigma) T[0, ];` with a vector `y` and scalar arguments, stanc multiplies one term
    by the length of `y`. stanli takes that for 0 if a parameter decides `y`, or whether the statement runs.
    """
    for density in editor.densities:
        if density.truncation and _containers(editor, density) == [density.variate]:
            _write_out_truncation(editor, density)


def restore_constants(editor: Editor) -> None:
    """Keep the constants that `~`, `_lupdf` and `_lupmf` let Stan drop."""
    for i, word in enumerate(editor.words):
        editor.new[i] = re.sub(r"_lup([dm]f)$", r"_lp\1", word) if editor[i + 1] in ("(", ",") else word
    for density in editor.densities:
        if density.tilde is not None:
            whole = editor.text(density.variate) + _given([editor.text(span) for span in density.arguments])
            if density.truncation:
                _write_out_truncation(editor, density, f"target += {_call(density, whole)}")
            else:
                editor.cut(density.statement[:-1])
                editor.new[density.statement.start] = f"target += {_call(density, whole)}"


def _call(density: Density, arguments: str) -> str:
    return f"{density.name}_lp{'m' if density.discrete else 'd'}f({arguments})"


def _given(arguments: list[str]) -> str:
    return " | " * bool(arguments) + ", ".join(arguments)


def _containers(editor: Editor, density: Density) -> list[range]:
    spans = [density.variate, *density.arguments]
    return [
        s for s in spans if not editor.accepts(density.statement, f"real stanbounce_x = {editor.text(s)};")
    ]


def _write_out_truncation(editor: Editor, density: Density, statement: str = "") -> None:
    """`statement` takes the place of what comes before the T."""
    many, name = _containers(editor, density), density.name
    variate, lower, upper = map(editor.text, [density.variate, *density.truncation])
    given = _given([f"({editor.text(s)})" + "[stanbounce_n]" * (s in many) for s in density.arguments])
    least, most = (f"{end * (density.variate in many)}({variate})" for end in ("min", "max"))
    outside = [f"{least} < ({lower})"] * bool(lower) + [f"{most} > ({upper})"] * bool(upper)
    below = f"({lower}) - 1" if density.discrete else lower
    if lower and upper:
        mass = f"log_diff_exp({name}_lcdf({upper}{given}), {name}_lcdf({below}{given}))"
    else:
        mass = f"{name}_lccdf({below}{given})" if lower else f"{name}_lcdf({upper}{given})"
    count = f"size({editor.text(many[-1])})" if many else "1"
    each = f"for (stanbounce_n in 1:{count}) target += -{mass};"
    term = each if set(many) - {density.variate} else f"target += -{count} * {mass};"
    guards = "".join(f" if ({test}) target += negative_infinity(); else" for test in outside)
    editor.cut(
        range(
            density.statement.start if statement else density.truncation[0].start - 2, density.statement[-1]
        )
    )
    editor.wrap(density.statement, "{ " + statement, f"{guards} {term * bool(outside)} }}")
