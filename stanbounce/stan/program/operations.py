"""What a program's density does to the values that vary, which bounds the shapes that it can have."""

import re
from collections.abc import Callable

from stanbounce.stan.program.branches import reads, varying_names
from stanbounce.stan.program.reader import Outline, Statement, stem

_COMPARISONS = {"<", "<=", ">", ">=", "==", "!=", "!"}
_ENDS = {"?", ":", ",", "|", "&&", "||", "=", "+=", "-=", "*=", "/=", "~", ";"}  # Of an operand.
_STEPPING = re.compile(
    r"[<>!]=?|==|(int_)?step|floor|ceil|round|trunc|fmod|atan2|arg|rank|sort_indices_\w+|logical_[lg]te?"
)
# Nothing made of these can match a quadratic in one place and not in another.
_ALGEBRAIC = re.compile(
    r"""(std_)?normal | normal_id_glm | multi_normal(_prec|_cholesky)? | exponential | reduce_sum(_static)?
    | if | for | while | return | profile | print | size | rows | cols | dims | num_elements
    | square | pow | sum | mean | prod | cumulative_sum | add | subtract | multiply | fma | trace | transpose
    | (rows_|columns_)?dot_(product|self) | squared_distance | (trace_)?quad_form\w* | t?crossprod
    | diag\w+ | mdivide_\w+ | csr_matrix_times_vector | (append|rep|sub)_\w+ | to_(\w*vector|matrix|array_\w+)
    | head | tail | segment | block | row | col | reverse""",
    re.VERBOSE,
)


def may_be_discontinuous(outline: Outline) -> bool:
    """Whether it compares or rounds one."""
    return _applies(outline, lambda name: bool(_STEPPING.fullmatch(name)))


def is_algebraic(outline: Outline) -> bool:
    """If not, a mixture or a branch could hide mass where no probe goes."""
    own = {stem(function.name) for function in outline.functions}
    return not _applies(outline, lambda name: not (stem(name) in own or _ALGEBRAIC.fullmatch(stem(name))))


def _applies(outline: Outline, is_wanted: Callable[[str], bool]) -> bool:
    """Whether such a function or comparison is given a value that varies."""
    blocks = (outline.blocks.get(title, range(0)) for title in ("transformed parameters", "model"))
    marks = {
        i
        for i in outline.reached(i for block in blocks for i in block)
        if (outline[i] in _COMPARISONS or (outline[i + 1] == "(" and outline[i].isidentifier()))
        and is_wanted(outline[i])
    }
    spans = [
        span
        for statement in (outline.statements if marks else ())
        for i in marks.intersection(statement.own)
        if (span := _operands(outline, statement, i))
    ]
    varying = varying_names(outline) if spans else set()
    return any(reads(outline, span) & varying for span in spans)


def _operands(outline: Outline, statement: Statement, mark: int) -> range:
    if (declared := outline.declared(statement)) and mark < declared[0].place:
        return range(0)  # A size or a bound.
    if outline[mark] not in _COMPARISONS:
        return statement.own if outline[mark - 1] == "~" else range(mark + 1, outline.after(mark + 1))
    opener = max(
        i
        for i in range(statement.span.start - 1, mark)
        if i < statement.span.start or outline.after(i) > mark
    )
    level = list(outline.level(opener + 1, statement.span.stop))
    ends = [opener, *(i for i in level if outline[i] in _ENDS), outline.after(level[-1])]
    return range(max(i for i in ends if i < mark) + 1, min(i for i in ends if i > mark))
