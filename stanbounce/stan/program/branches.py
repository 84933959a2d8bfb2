"""The branches that a parameter may decide. Points can miss one, so a copy of the program forces them."""

from collections.abc import Iterator

from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.reader import Function, Outline, Statement, stem

_SIZES = {"size", "rows", "cols", "dims", "num_elements"}
_Name = tuple[str, str]  # The function that a variable is in, if any, and its own name.


def force_branches(editor: Editor) -> None:
    """Each such `if` goes the other way about half of the time, in each pass, as a new parameter decides.

    In a function, that is left to an argument that varies.
    """
    varying = varying_names(editor)
    loops = [s.span for s in editor.statements if s.kind == "for" and editor.next(s.span.start + 2, ":") > 0]
    for number, statement in enumerate(varying_conditions(editor)):
        function = next((f for f in editor.functions if statement.span.start in f.span), None)
        coin = _a_number(editor, function, varying) if function else "stanbounce_force"
        if statement.kind == "if" and coin and not _only_rejects(editor, statement):
            passes = "".join(f" + 61 * {editor[s.start + 2]}" for s in loops if statement.span.start in s)
            for part, test in enumerate(_tests(editor, statement.own[2:-1])):
                if reads(editor, test) & varying:  # stanli folds the others, and can do that wrongly.
                    angle = f"({1000 + 137 * number + 29 * part}{passes}) * {coin}"
                    editor.wrap(test, "((!(", f")) != (sin({angle}) > 0))")
    if editor.new != editor.words:
        editor.wrap(editor.blocks["parameters"][:-1], after=" real stanbounce_force;")


def _tests(editor: Editor, condition: range) -> list[range]:
    """Its parts between `&&` and `||`."""
    if editor[condition.start] == "(" and editor.after(condition.start) == condition.stop:
        return _tests(editor, condition[1:-1])
    level = list(editor.level(condition.start, condition.stop))
    marks = [i for i in level if editor[i] in ("&&", "||")]
    if not marks or any(editor[i] == "?" for i in level):
        return [condition]
    parts = zip([condition.start - 1, *marks], [*marks, condition.stop], strict=True)
    return [test for start, stop in parts for test in _tests(editor, range(start + 1, stop))]


def _a_number(editor: Editor, function: Function, varying: set[_Name]) -> str:
    for formal in editor.items(function.place + 1):
        if formal and (function.name, name := editor[formal[-1]]) in varying:
            rank = editor[formal.start] == "array" and editor.after(formal.start + 1) - formal.start - 2
            element = name + "[1]" * rank
            return element if editor[formal[-2]] in ("int", "real") else f"sum({element})"
    return ""


def branching_constants(outline: Outline) -> list[int]:
    """Each `~`, `_lupdf` and `_lupmf` that a parameter may decide to run, and so to drop constants."""
    decided = [s.span for s in outline.statements if "?" in outline.words_of(s.own) and not s.inside]
    decided = [span for span in decided if any(stem(outline[i]) != outline[i] for i in span)]
    scopes = [s.span for s in outline.statements if s.kind in ("for", "while")] + [
        f.span for f in outline.functions
    ]
    for condition in varying_conditions(outline):
        decided.append(condition.span)
        if (words := outline.words_of(condition.span)) & {"break", "continue", "return"}:
            around = [span for span in scopes if condition.span.start in span]
            decided += around if "return" in words else sorted(around, key=len)[:1]
    tokens = outline.reached(i for span in decided for i in span)
    return [i for i in tokens if outline[i] == "~" or outline[i].endswith(("_lupdf", "_lupmf"))]


def _only_rejects(editor: Editor, statement: Statement) -> bool:
    inner = [s for s in statement.walk() if not s.inside]
    return all(editor[s.span.start] in ("reject", "fatal_error", "print") for s in inner)


def varying_conditions(outline: Outline) -> list[Statement]:
    """Each `if` and `while`, and each `for`, whose condition may change from point to point."""
    varying = varying_names(outline) if outline.find("if", "while", "?") else set()
    controls = (
        s
        for s in outline.statements
        if s.kind in ("if", "while") or (s.kind == "for" and ":" in outline.words_of(s.own))
    )
    fixed = outline.blocks.get("transformed data", range(0))
    return [
        s
        for s in controls
        if s.span.start not in fixed and reads(outline, s.own[3 * (s.kind == "for") :]) & varying
    ]


def varying_names(outline: Outline) -> set[_Name]:
    """The variables that a parameter or a random number may decide. It errs towards too many."""
    if not (varying := {("", declared.name) for declared in outline.declarations["parameters"]}):
        return varying
    draws = (i for i, word in enumerate(outline.words) if word.endswith("_rng"))
    varying |= {_name(outline, i) for i in (*draws, *outline.calls("target"))}
    flows = [(reads(outline, source), _name(outline, place)) for source, place in _flows(outline)]
    while found := {name for sources, name in flows if sources & varying} - varying:
        varying |= found
    return varying


def _name(outline: Outline, place: int) -> _Name:
    return next((f.name for f in outline.functions if place in f.span), ""), outline[place]


def reads(outline: Outline, span: range) -> set[_Name]:
    sizes = {j for i in span if outline[i] in _SIZES for j in range(i, outline.after(i + 1))}
    owner = _name(outline, span.start)[0]
    return {(owner, outline[i]) for i in span if i not in sizes}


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
