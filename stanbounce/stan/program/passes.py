"""The edits that a program gets on its way to stanli, in order. Each keeps the meaning and the line numbers.

None is ever skipped: if Stan's compiler does not accept the result, the program is refused.
"""

from collections.abc import Callable, Sequence
from functools import partial

from stanbounce.stan.program.density_as_output import bound_loops, refuse_saturation
from stanbounce.stan.program.editor import Editor, Setting
from stanbounce.stan.program.inlining import (
    evaluate_calls_once,
    give_void_functions_a_value,
    keep_unused_calls,
    make_returns_leave,
)
from stanbounce.stan.program.jacobians import add_jacobians_to_target
from stanbounce.stan.program.local_names import rename_locals
from stanbounce.stan.program.overwriting import copy_before_overwriting
from stanbounce.stan.program.refused_forms import (
    gather_in_loops,
    guard_empty_counts,
    index_nested_arrays,
    jump_inside_while,
    locate_rejections,
)
from stanbounce.stan.program.stand_ins.supply import supply
from stanbounce.stan.program.truncation import restore_constants, write_out_vector_truncations

Pass = Callable[[Editor], None]

PASSES: tuple[Pass, ...] = (
    locate_rejections,
    add_jacobians_to_target,
    index_nested_arrays,
    guard_empty_counts,
    write_out_vector_truncations,
    gather_in_loops,
    supply,
    give_void_functions_a_value,
    make_returns_leave,
    jump_inside_while,
    evaluate_calls_once,
    copy_before_overwriting,
    rename_locals,
    keep_unused_calls,
)


def reference_passes(most_loop_passes: int, move: Pass) -> tuple[Pass, ...]:
    """None of these guards against the optimiser, so a mistake in one that does shows as a difference."""
    return (
        locate_rejections,
        add_jacobians_to_target,
        index_nested_arrays,
        refuse_saturation,
        restore_constants,
        supply,
        rename_locals,
        partial(bound_loops, most_loop_passes),
        move,
        give_void_functions_a_value,
    )


def apply(passes: Sequence[Pass], code: str, setting: Setting) -> str:
    editor = Editor(code, setting)
    for edit in passes:
        edit(editor)
        if (code := editor.edited()) != editor.code:
            editor = Editor(code, setting)
    return code
