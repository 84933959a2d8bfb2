"""The branches that a parameter may decide. Points can miss one, so a copy of the program forces them."""

from collections.abc import Iterator

from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.reader import Outline, Statement, stem

_SIZES = {"size", "rows", "cols", "dims", "num_elements"}


def force_branches(editor: Editor) -> None:
    """Each such `if` goes the other way about half of the time, as one more parameter decides."""
    conditions = [s for s in varying_conditions(editor) if s.kind == "if" and not _only_rejects(editor, s)]
    for number, statement in enumerate(conditions):
        editor.wrap(statement.own[1:], "(!", f" != (sin({1000 + 137 * number} * stanbounce_force) > 0))")
    if conditions:
        editor.wrap(editor.blocks["parameters"][:-1], after=" real stanbounce_force;")


def _only_rejects(editor: Editor, statement: Statement) -> bool:
    inner = [s for s in statement.walk() if not s.inside]
    return all(editor[s.span.start] in ("reject", "fatal_error", "print") for s in inner)


def varying_conditions(outline: Outline) -> list[Statement]:
    """Each `if` and `while` whose condition may change from point to point. It errs towards too many."""
    owner = {i: function.name for function in outline.functions for i in function.span}
    varying = {("", declared.name) for declared in outline.declarations["parameters"]}

    def reads(span: range) -> set[tuple[str, str]]:
        sizes = {j for i in span if outline[i] in _SIZES for j in range(i, outline.after(i + 1))}
        return {(owner.get(i, ""), outline[i]) for i in span if i not in sizes}

    if not varying or not outline.find("if", "while"):
        return []
    varying |= {(owner.get(i, ""), word) for i, word in enumerate(outline.words) if word.endswith("_rng")}
    varying |= {(owner.get(i, ""), "target") for i in outline.calls("target")}
    flows = [(reads(source), (owner.get(place, ""), outline[place])) for source, place in _flows(outline)]
    while found := {name for sources, name in flows if sources & varying} - varying:
        varying |= found
    start = outline.blocks["parameters"].start
    statements = (s for s in outline.statements if s.span.start in owner or s.span.start > start)
    return [s for s in statements if s.kind in ("if", "while") and reads(s.own) & varying]


def _flows(outline: Outline) -> Iterator[tuple[range, int]]:
    """Some tokens, and the place of a variable that takes its value from them."""
    for statement in outline.statements:
        if statement.kind == "for":
            yield statement.own, statement.span.start + 2
        for inner in statement.walk() if statement.kind != "{" else ():
            yield from ((statement.own, declared.place) for declared in outline.declared(inner))
            yield from [(statement.own, inner.span.start)] * (inner.kind == "=")
    for function in outline.functions:
        formals = outline.items(function.place + 1)
        for use in (i for i, word in enumerate(outline.words) if stem(word) == stem(function.name)):
            for statement in (s for s in outline.statements if use in s.own):
                # A function that is handed to another may be given anything in the statement.
                given = outline.items(use + 1) if outline[use + 1] == "(" else [statement.own] * len(formals)
                given = [range(statement.span.start, use)] * (outline[use - 1] == "~") + given
                pairs = zip(given, formals, strict=False)
                yield from (
                    (span, formal[-1]) for span, formal in pairs if formal and outline[formal.start] != "data"
                )
