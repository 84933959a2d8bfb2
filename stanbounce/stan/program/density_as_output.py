"""Programs whose generated quantities do the work of the other blocks, so that stanli interprets them.

Its interpreter has no `target`. So the total is a variable, and a function that adds to it becomes two that
are given it: one returns the function's value, and the other the new total. Lines lose their numbers.
"""

from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.jacobians import TOTAL
from stanbounce.stan.program.reader import Function, Statement, stem

_SUM, _BEFORE = "stanbounce_target", "stanbounce_before"
GAVE_UP, SATURATED = "stanbounce gave up", "stanbounce saturated"
ADDED = 4  # Columns after the parameters' own: two more parameters, the total, and a working copy of it.
# The added parameters are the total to start from, and a switch that runs the model block if it is this.
# So the probes that stanli makes as it loads do not.
ON = 1e6
_GUARDED = "".join(
    f"{kind} stanbounce_inv_logit({kind} x) {{ if ({'x' if kind == 'real' else 'max(x)'} > 16) "
    f'reject("{SATURATED}"); return inv_logit(x); }} '
    for kind in ("real", "vector", "row_vector", "matrix", "array[] real")
)


def bound_loops(most: int, editor: Editor) -> None:
    """At an arbitrary point a `while` may never end. So it gives up after this many passes."""
    for statement in reversed(editor.statements):
        if statement.kind == "while":
            count = f"stanbounce_passes_{statement.span.start}"
            editor.wrap(
                statement.inside[0].span,
                f'{{ {count} += 1; if ({count} > {most}) reject("{GAVE_UP}"); ',
                " }",
            )
            editor.wrap(statement.span, f"{{ int {count} = 0; ", " }")


def refuse_saturation(editor: Editor) -> None:
    """A probability near 1 has lost digits, which an optimiser keeps by working with its logit."""
    fixed = set(editor.reached(editor.blocks.get("transformed data", ())))
    calls = [i for i in editor.calls("inv_logit") if i not in fixed]
    if calls and {"bernoulli", "binomial"} & set(map(stem, editor.words)):
        for i in calls:
            editor.new[i] = "stanbounce_inv_logit"
        editor.define(_GUARDED)


def density_as_output(editor: Editor) -> None:
    """From the constraints' Jacobian, the total becomes the log density. Its constants must be restored."""
    _move_to_outputs(editor, "model", f"if (stanbounce_switch == {ON}) {{", "}")


def outputs_alone(editor: Editor) -> None:
    _move_to_outputs(editor, "generated quantities", "", "")


def _move_to_outputs(editor: Editor, block: str, before: str, after: str) -> None:
    for statement in editor.statements:
        _add_to_the_total(editor, statement)
    functions = [TOTAL] * ("stanbounce_total" not in editor.words)
    for function in editor.functions:
        functions += (
            _split(editor, function) if function.name.endswith("_lp") else [editor.text(function.span)]
        )

    def inside(title: str) -> str:
        return editor.text(editor.blocks.get(title, range(0))[1:-1])

    # stanli compiles no size that a parameter decides, and so leaves all that follows to its interpreter.
    code = f"""functions {{ {" ".join(functions)} }}
        data {{ {inside("data")} }} transformed data {{ {inside("transformed data")} }}
        parameters {{ {inside("parameters")} real stanbounce_start, stanbounce_switch; }}
        generated quantities {{ {{ vector[stanbounce_switch > 0] stanbounce_none; }}
        real {_SUM} = stanbounce_start, {_BEFORE} = 0;
        {inside("transformed parameters")} {before} {inside(block)} {after} }}"""
    editor.new, editor.gaps = [code], ["", ""]


def _add_to_the_total(editor: Editor, statement: Statement) -> None:
    calls = [i for i in statement.own if editor[i].endswith("_lp") and editor[i + 1] == "("]
    for i in (i for i in statement.own if editor[i] == "target" and editor[i + 1] == "("):
        editor.new[i : i + 3] = _BEFORE if calls else _SUM, "", ""
    totals = f"{_BEFORE} = {_SUM}; "
    for i in sorted(calls, key=lambda call: editor.after(call + 1)):
        rest = ", " * (editor[i + 2] != ")")
        totals += f"{_SUM} = {editor[i]}_total({_SUM}{rest}{editor.text(range(i + 2, editor.after(i + 1)))}; "
        editor.new[i : i + 2] = f"{editor[i]}_value", f"({_BEFORE}{rest}"
    start = statement.span.start
    if editor[start] == "target" and statement.kind == "=":
        editor.new[start] = _SUM
        if stem(editor[start + 2]) == editor[start + 2] or editor.after(start + 3) != statement.span[-1]:
            editor.wrap(statement.span[2:-1], "stanbounce_total(", ")")
    if calls:
        if statement.kind == ";" and calls[0] == start:
            editor.cut(statement.span[:-1])
        editor.surround(statement.span, totals)


def _split(editor: Editor, function: Function) -> list[str]:
    if function.opener is None:
        return []
    place, body = function.place, range(function.opener + 1, function.span[-1])
    rest = ", " * (editor[place + 2] != ")") + editor.text(range(place + 2, function.opener))
    head = f"(real stanbounce_given{rest} {{ real {_SUM} = stanbounce_given, {_BEFORE};"
    value = (
        f"{editor.text(range(function.span.start, place))} {function.name}_value{head} {editor.text(body)} }}"
    )
    for statement in editor.statement(function.opener).walk():
        if statement.kind == "return":
            editor.new[statement.span.start] += f" {_SUM}"
            editor.cut(statement.span[1:-1])
    return [value, f"real {function.name}_total{head} {editor.text(body)} return {_SUM}; }}"]
