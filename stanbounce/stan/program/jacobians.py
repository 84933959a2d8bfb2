"""`jacobian +=` as `target +=`, which stanli has. Sampling always counts the Jacobian, so they are alike."""

from stanbounce.stan.program.editor import Editor

# Only a function that ends in _lp may add to the target from the transformed parameters. stanli cannot run
# one that has overloads, so another function takes the sums.
TOTAL = "real stanbounce_total(real x) { return x; } " + "".join(
    f"real stanbounce_total({kind} x) {{ return sum(x); }} "
    for kind in ("vector", "row_vector", "matrix", "array[] real")
)
# The library's transforms of one number, with their Jacobians. A function that ends in _lp cannot call them.
_TRANSFORMS = {
    "lower_bound_jacobian": ("real x, real a", "x"),
    "upper_bound_jacobian": ("real x, real a", "x"),
    "offset_multiplier_jacobian": ("real x, real a, real b", "log(b)"),
    "lower_upper_bound_jacobian": (
        "real x, real a, real b",
        "log(b - a) + log_inv_logit(x) + log1m_inv_logit(x)",
    ),
}


def add_jacobians_to_target(editor: Editor) -> None:
    statements = [s.span for s in editor.statements if editor[s.span.start] == "jacobian"]
    for span in statements:
        editor.new[span.start : span.start + 2] = "stanbounce_jacobian_lp(stanbounce_total(", ""
        editor.new[span[-1]] = "));"
    own = [function for function in editor.functions if function.name.endswith("_jacobian")]
    for i in editor.find(*(function.name for function in own)):
        editor.new[i] += "_lp"
    inner = [
        i
        for statement in editor.statements
        for i in statement.own
        if editor[i] in _TRANSFORMS
        and editor.accepts(
            statement.span, f"real stanbounce_x = {editor.text(range(i, editor.after(i + 1)))};"
        )
    ]
    for i in inner:
        editor.new[i] = f"stanbounce_{editor[i]}_lp"
    for name in sorted({editor[i] for i in inner}):
        arguments, term = _TRANSFORMS[name]
        value = f"{name.removesuffix('jacobian')}constrain({arguments.replace('real ', '')})"
        editor.define(f"real stanbounce_{name}_lp({arguments}) {{ target += {term}; return {value}; }} ")
    if statements:
        editor.define(TOTAL + "void stanbounce_jacobian_lp(real term) { target += term; }")
