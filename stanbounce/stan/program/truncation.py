"""A way round a fault of stanli's: it can leave a truncation out of the density, and say nothing.

For `y ~ normal(mu, sigma) T[0, ];` with a vector `y` and scalar arguments, Stan's compiler multiplies one
normalising term by the length of `y`. stanli takes that length for 0 when `y` depends on parameters, or when
a parameter decides whether the statement runs.
"""

import re
from collections.abc import Callable

from stanbounce.stan.program.densities import Density, densities, surround, text
from stanbounce.stan.program.editor import Editor


def write_out_truncations(code: str, syntax_error: Callable[[str], str | None]) -> str:
    """The same model, with each such truncation spelled out. The compiler's errors tell the types."""
    if not re.search(r"\bT\b", code):
        return code

    def are_scalars(density: Density, spans: list[range]) -> bool:
        probe = Editor(code)
        copies = (f"{{ real stanbounce_scalar = {text(probe, span)}; }}" for span in spans)
        surround(probe, density.statement, before="".join(copies))
        return not syntax_error(probe.code())

    editor = Editor(code)
    for density in densities(editor):
        if not density.truncation or density.discrete:
            continue
        if not are_scalars(density, [density.variate]) and are_scalars(density, density.arguments):
            written, end = _truncation(editor, density), density.statement[-1]
            start = density.truncation[0].start - 2
            editor.new[start:end] = [""] * (end - start)
            surround(editor, density.statement, after=written)
    return editor.code()


def _truncation(editor: Editor, density: Density) -> str:
    variate, (lower, upper) = text(editor, density.variate), (text(editor, s) for s in density.truncation)
    given = " | " + ", ".join(text(editor, span) for span in density.arguments) if density.arguments else ""
    outside = [f"min({variate}) < ({lower})"] * bool(lower) + [f"max({variate}) > ({upper})"] * bool(upper)
    if lower and upper:
        mass = f"log_diff_exp({density.name}_lcdf({upper}{given}), {density.name}_lcdf({lower}{given}))"
    else:
        mass = f"{density.name}_{'lccdf' if lower else 'lcdf'}({lower or upper}{given})"
    guards = "".join(f" if ({test}) target += negative_infinity(); else" for test in outside)
    return f"{guards} target += -num_elements({variate}) * {mass};" if outside else ""
