"""The program of a model's prior: what is left without the likelihood, and without all that only feeds it.

Such computations could fail far from the posterior, and so cut off part of the prior.
"""

from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.reader import Outline, Statement
from stanbounce.workflow.likelihood import NoValueError, Split
from stanbounce.workflow.terms import has_effects


def prior_program(outline: Outline, split: Split) -> str:
    editor = Editor(outline.code)
    terms = {term.statement.start for term in split.prior}
    for term in split.likelihood:
        if term.kind != "check" and _leads_to(editor, term.span, terms):
            raise NoValueError(
                f"`{outline.text(term.statement)}` is part of the likelihood, and calls a function that adds "
                "to the prior. Give the call a statement of its own, and sample again."
            )
        if term.statement.start in terms:
            editor.cut(term.span)
            editor.new[term.span.start] = " 0"
    bodies = [
        (scope if has_effects(scope) else "", body)
        for scope, body in editor.bodies
        if has_effects(scope) or scope in ("transformed parameters", "model")
    ]
    names: dict[str, set[str]] = {scope: set() for scope, _ in bodies}
    kept: set[range] = set()
    while found := [
        (scope, statement)
        for scope, body in bodies
        for statement in body.walk()
        if statement.span not in kept and _is_needed(editor, statement, terms, kept, names[scope])
    ]:
        for scope, statement in found:
            kept.add(statement.span)
            names[scope].update(editor.new[i] for i in statement.own)
    for _, body in bodies:
        _prune(editor, body, kept)
    _remove_parameters(editor, split, names.get("", set()))
    return editor.edited()


def _leads_to(editor: Editor, span: range, terms: set[int]) -> bool:
    """Whether it calls something that adds to the prior."""
    calls = [i for i in span if has_effects(editor[i]) and editor[i + 1] == "("]
    return any(i in terms or editor[i].endswith("_jacobian") for i in editor.reached(calls))


def _is_needed(
    editor: Editor, statement: Statement, terms: set[int], kept: set[range], names: set[str]
) -> bool:
    start = statement.span.start
    assigned = editor.names_in(range(start, statement.mark)) if statement.kind == "=" else set()
    assigned |= {declared.name for declared in editor.declared(statement)}
    return (
        start in terms
        or statement.kind in ("return", "break", "continue")
        or bool(assigned & names - {"target", "jacobian"})
        or any(inner.span in kept for inner in statement.inside)
        or _leads_to(editor, statement.own, terms)
    )


def _prune(editor: Editor, statement: Statement, kept: set[range]) -> None:
    for inner in statement.inside:
        if inner.span in kept:
            _prune(editor, inner, kept)
        else:
            editor.cut(inner.span)
            editor.new[inner.span.start] = "" if statement.kind == "{" else " {}"


def _remove_parameters(editor: Editor, split: Split, needed: set[str]) -> None:
    """Those that stand for missing data."""
    for statement in dict(editor.bodies)["parameters"].inside if "parameters" in editor.blocks else ():
        declared = editor.declared(statement)
        if missing := {d.name for d in declared} & split.observed:
            if missing & needed:
                raise NoValueError(
                    f"The prior depends on {min(missing & needed)}, which is named in observed."
                )
            kind = editor.text(range(statement.span.start, declared[0].place))
            editor.cut(statement.span)
            editor.new[statement.span.start] = "".join(
                f" {kind} {d.name};" for d in declared if d.name not in missing
            )
