"""`jacobian +=` as `target +=`, which stanli has. Sampling always counts the Jacobian, so they are alike."""

from stanbounce.stan.program.editor import Editor

_CONTAINERS = ("vector", "row_vector", "matrix", "array[] real")
# Only a function that ends in _lp may add to the target from the transformed parameters. stanli cannot run
# one that has overloads, so another function takes the sums.
_FUNCTIONS = (
    "real stanbounce_total(real x) { return x; } "
    + "".join(f"real stanbounce_total({kind} x) {{ return sum(x); }} " for kind in _CONTAINERS)
    + "void stanbounce_jacobian_lp(real term) { target += term; }"
)


def add_jacobians_to_target(code: str) -> str:
    if "jacobian" not in code:
        return code
    editor = Editor(code)
    statements = editor.find("jacobian")
    if not statements:
        return code
    for i in statements:
        end = next(j for j in editor.level(i, len(editor)) if editor[j] == ";")
        editor.new[i : i + 3], editor.new[end] = ("stanbounce_jacobian_lp(stanbounce_total(", "", ""), "));"
    for i in editor.find(*(editor[j] for j in editor.definitions() if editor[j].endswith("_jacobian"))):
        editor.new[i] += "_lp"
    editor.define(_FUNCTIONS)
    return editor.code()
