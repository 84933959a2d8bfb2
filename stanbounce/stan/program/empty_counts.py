"""stanli refuses an empty array of integers in a distribution, where Stan takes the probability to be 1.

Stan's compiler also makes such an array out of a loop of `~` statements that has no passes.
"""

import re

from stanbounce.stan.program.densities import densities, items, surround, text
from stanbounce.stan.program.editor import Editor

_REFUSAL = re.compile(
    r"(\w+)_(?:lpmf|lcdf|lccdf|cdf): stanli compile: (?:int argument must|unsupported int size)"
)


def guard_empty_counts(code: str, refusal: str, guarded: set[str]) -> str | None:
    """The program with the refused distribution skipped where it is empty. None if that would not help.

    The distribution's name joins `guarded`.
    """
    found = _REFUSAL.search(refusal)
    if found is None or found[1] in guarded:
        return None
    name, editor = found[1], Editor(code)
    guarded.add(name)
    counts = 2 if name in ("binomial", "binomial_logit", "beta_binomial") else 1  # The trials come second.

    def test(arguments: list[range]) -> str | None:
        texts = [text(editor, span) for span in arguments[:counts]]
        repeatable = not any(re.search(r"_(?:rng|lp)\b", written) for written in texts)
        return " && ".join(f"size({written}) > 0" for written in texts) if repeatable else None

    for i in editor.find(*(f"{name}_{suffix}" for suffix in ("lpmf", "lupmf", "lcdf", "lccdf", "cdf"))):
        if i not in editor.definitions() and editor[i + 1] == "(" and (filled := test(items(editor, i + 1))):
            editor.new[i] = f"({filled} ? {editor.new[i]}"
            editor.new[editor.after(i + 1) - 1] += " : 1.0)" if editor[i] == f"{name}_cdf" else " : 0.0)"
    for density in densities(editor):
        if density.name == name and density.tilde and (filled := test([density.variate, *density.arguments])):
            surround(editor, density.statement, f"if ({filled}) {{ ", " }")
    return editor.code()
