"""Syntax that Stan has removed, rewritten as it is spelled today. Lines keep their numbers.

The text has not been compiled and may be anything. What is not recognised is left for the compiler to report.
"""

import re

from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.reader import DISCRETE, TYPES
from stanbounce.stan.program.tokens import LEXER

# Names that were free until Stan 2.33 or later. A variable that has one gains a trailing underscore.
NEW_KEYWORDS = ("lower", "upper", "offset", "multiplier", "array", "tuple", "jacobian")

_RENAMED = {
    "binomial_coefficient_log": "lchoose",
    "cov_exp_quad": "gp_exp_quad_cov",
    "fabs": "abs",
    "get_lp": "target",
    "multiply_log": "lmultiply",
}
_DISTRIBUTION = re.compile("_l(?:pdf|pmf|cdf|ccdf)$")
_OLD_TYPES = TYPES - {"array", "tuple"}
_STATEMENT_FOLLOWS = (";", "{", "}", ")", "else")


def upgrade(code: str) -> str:
    """The program with every removed construct replaced that can be told without knowing types."""
    editor = Editor(LEXER.sub(_slashed, code))
    # Sizes move last, so that they take their own edits along.
    for rewrite in (_keywords, _assignments, _calls, _arrays):
        rewrite(editor)
    return editor.edited()


def new_keywords(code: str) -> list[str]:
    """The variables that `upgrade` renames."""
    return _keyword_variables(Editor(code))


def compare_with_zero(code: str) -> str:
    """An expression whose outermost operator, `!`, `&&` or `||`, took a real for a truth value."""
    editor = Editor(code)
    for mark in ("||", "&&"):  # The loosest binds last.
        if places := [editor.starts[i] for i in editor.level(0) if editor[i] == mark]:
            return f"({code[: places[-1]]}) != 0 {mark} ({code[places[-1] + 2 :]}) != 0"
    return f"(({code[1:]}) == 0)"


def rename_function(code: str, name: str) -> str:
    """Free a name that Stan has taken since the program defined it, for its library or as a suffix."""
    editor = Editor(code)
    own = {function.name for function in editor.functions}
    if name not in own:
        return code
    if name.endswith("_jacobian"):
        for i in () if editor.find("jacobian") else editor.find(name):
            editor.new[i] += "_"
        return editor.edited()
    stem = _DISTRIBUTION.sub("", name)
    family = {other for other in own if _DISTRIBUTION.sub("", other) == stem}
    for i, word in enumerate(editor.words):
        spellings = (
            {f"{word}_lpdf", f"{word}_lpmf"} if editor[i - 1] == "~" else {word.replace("_lup", "_lp")}
        )
        if editor[i + 1] == "(" and spellings & family:
            editor.new[i] = f"own_{word}"
    return editor.edited()


def _slashed(found: re.Match[str]) -> str:
    if found.lastgroup != "comment" or found[0][0] != "#":
        return found[0]
    return " " * found.string.endswith("/", 0, found.start()) + "//" + found[0][1:]


def _keyword_variables(editor: Editor) -> list[str]:
    declared = {
        editor[i]
        for i in editor.find(*NEW_KEYWORDS)
        if (editor[i - 1] in {*_OLD_TYPES, "]", ">"} and editor[i + 1] in (";", "[", "=", ",", ")"))
        or editor[i + 1] == "in"
    }
    return sorted(declared)


def _keywords(editor: Editor) -> None:
    for i in editor.find(*_keyword_variables(editor)):
        constrains = editor[i - 1] in ("<", ",") and editor[i + 1] == "="
        starts_type = editor[i + 1] == "[" and editor[editor.after(i + 1)] in TYPES
        if not constrains and not starts_type:
            editor.new[i] += "_"


def _assignments(editor: Editor) -> None:
    """`x[i] <- y;` is a statement. Anywhere else, the two marks compare with a negative number."""
    for i in range(len(editor.words)):
        if editor[i - 1] not in _STATEMENT_FOLLOWS or not editor[i].isidentifier() or editor[i] == "return":
            continue
        mark = i + 1
        while editor[mark] == "[":
            mark = editor.after(mark)
        arrow = editor[mark] == "<" and editor[mark + 1] == "-" and editor.next(mark, ";") > 0
        if arrow:
            editor.new[mark : mark + 2] = "=", ""
        value = mark + 1 + arrow
        adds = editor[i] == editor[value] == "lp__" and editor[value + 1] in ("+", "-")
        if adds and (arrow or editor[mark] == "="):
            editor.new[i], editor.new[mark], editor.new[value] = "target", "+=", "0"


def _calls(editor: Editor) -> None:
    defined = {function.place for function in editor.functions}
    own = {editor[i] for i in defined}
    names = _own_densities(editor, defined)
    for i in range(len(editor.words)):
        name = editor[i]
        if editor[i - 1] == "~" and name in own:
            editor.new[i] = re.sub("_lp[dm]f$", "", name)
        if editor[i + 1] != "(" or editor[i - 1] == "~" or not name.isidentifier():
            continue
        commas = [j for j in editor.level(i + 2) if editor[j] == ","]
        has_bar = editor.next(i + 2, "|") > 0
        if name in own:
            editor.new[i] = names.get(name, editor.new[i])
        elif name in _RENAMED:
            editor.new[i] = _RENAMED[name]
        elif name == "increment_log_prob":
            editor.new[i] = "target += "
        elif name == "if_else" and len(commas) == 2:
            editor.new[i : i + 2] = "", "(("
            editor.new[commas[0]], editor.new[commas[1]] = ") ?", " :"
        elif name.endswith("_log") and not has_bar:
            editor.new[i] = _log_suffix(name, DISCRETE.match(name) is not None)
        conditions = editor.new[i] != name and _DISTRIBUTION.search(editor.new[i])
        if (conditions or name.endswith("_cdf")) and commas and not has_bar and i not in defined:
            editor.new[commas[0]] = " |"


def _own_densities(editor: Editor, defined: set[int]) -> dict[str, str]:
    """New names for the program's `_log` functions that `~` uses. Any other is an ordinary function today."""
    own = {editor[i] for i in defined}
    sampled = {editor[i + 1] for i in editor.find("~")}
    names = {}
    for i in defined:
        stem = re.sub(r"(_c?cdf)?_log$", "", editor[i])
        variate = [editor[j] for j in editor.items(i + 1)[0]]
        name = _log_suffix(editor[i], "int" in variate)
        if stem != editor[i] and stem in sampled and name not in own:
            names[editor[i]] = name
    return names


def _log_suffix(name: str, discrete: bool) -> str:
    if found := re.fullmatch(r"(\w+)_(c?cdf)_log", name):
        return f"{found[1]}_l{found[2]}"
    return name.removesuffix("_log") + ("_lpmf" if discrete else "_lpdf")


def _arrays(editor: Editor) -> None:
    """`real x[N];` in a declaration, and `real[,] x` in a function's signature."""
    for i in editor.find(*_OLD_TYPES):
        following = i + 1
        if editor[following] == "<":
            following = max(editor.next(i, ">", ";"), i) + 1
        if editor[following] == "[":
            if set(editor.words[following + 1 : editor.after(following)]) <= {",", "]"}:
                editor.new[i] = f"array{editor.cut(range(following, editor.after(following)))} {editor[i]}"
                continue
            following = editor.after(following)
        named = editor[i - 1] in _STATEMENT_FOLLOWS and editor[following].isidentifier()
        # In `real a[2], b;` the sizes would spread to `b`. No Stan has accepted that.
        if named and editor[following + 1] == "[" and editor[editor.next(following, ",", ";")] != ",":
            sizes = editor.cut(range(following + 1, editor.after(following + 1)))
            editor.new[i] = f"array{sizes} {editor[i]}"
