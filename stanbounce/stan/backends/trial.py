"""Finding the quickest form in which stanli runs a program as its reference does."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from stanbounce.stan.backends import checks, embedded, sandbox
from stanbounce.stan.backends.bridgestan import Build, StanError
from stanbounce.stan.backends.checks import DIFFERS, LOAD_SECONDS, SAFE, Case, Costs, Sources
from stanbounce.stan.backends.embedded import Form
from stanbounce.stan.backends.failures import is_index_or_size_error
from stanbounce.stan.backends.sandbox import OutOfTimeError, RefusedError
from stanbounce.stan.backends.switches import EVERYTHING, FUSING
from stanbounce.stan.program.branches import branching_constants, force_branches
from stanbounce.stan.program.density_as_output import GAVE_UP
from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.inlining import needs_inlining
from stanbounce.stan.program.reader import OUTPUT_BLOCKS, Outline

FORMS = (
    Form("optimised", True),
    Form("loops not fused", True, FUSING),
    Form("not inlined", False),
    Form("inlined only", True, EVERYTHING),
    SAFE,
)
BAD_INDEX, UNCHECKED = "bad index: ", "its branches cannot be checked"
CONSTANTS = "it might drop other constants than Stan"


class Sample(NamedTuple):
    """Some of the rows of large data."""

    data_json: str
    share: float


class Verdict(NamedTuple):
    form: Form
    code: str  # With its edits.
    translated: str
    costs: Costs
    dimension: int
    checked: bool  # Whether every part had values to compare. If not, the form is the safest.
    fast: str = ""  # The translation for fast mode, if that was right too.

    def build(self, name: str) -> Build:
        manifest = embedded.manifest(self.translated, name) | {"switches": " ".join(self.form.switches)}
        return embedded.from_manifest(manifest)._replace(code=self.code, fast=self.fast)


def verdict(case: Case, sample: Sample | None = None, forms: Sequence[Form] = FORMS) -> Verdict:
    """Raises `StanError` if the data are at fault, and `RefusedError` if no form will do."""
    with suppress(RefusedError, StanError):  # A sample can only clear the quickest form.
        if sample and (found := verdict(case._replace(data_json=sample.data_json), None, forms[:1])).checked:
            return found._replace(costs=Costs(*(seconds / sample.share for seconds in found.costs)))
    editor, reasons = Editor(case.code), []
    sources, checked, thrown = references(case)
    forms = _trusted(editor, forms if checked else FORMS[::-1], sources)
    force_branches(editor)
    forced = case._replace(code=editor.edited())
    if forced != case and not all(dict(sources).values()):  # The safe form compiles branches as the rest do.
        raise RefusedError(UNCHECKED)
    for form in forms if checked else forms[:1]:
        try:
            return _verdict_on(case, forced, form, sources, checked)
        except RefusedError as cause:
            if isinstance(cause, OutOfTimeError) and case.patience < LOAD_SECONDS:
                raise
            reasons.append(str(cause))
    # stanli words some of its own limits like a bad index, so the reference must have met one too.
    if is_index_or_size_error(reasons[0]) and any(
        map(is_index_or_size_error, thrown + references(forced)[2])
    ):
        raise RefusedError(BAD_INDEX + reasons[0])
    raise RefusedError(reasons[0])


def _trusted(outline: Outline, forms: Sequence[Form], sources: Sources) -> list[Form]:
    """Those whose faults the references would show.

    None shows which constants Stan drops. stanli drops the same only in a block, and unoptimised.
    """
    dropping = branching_constants(outline)
    may_optimise = not dropping
    # The safe form cannot vouch for itself.
    may_be_plain = not needs_inlining(outline) and all(dict(sources).values())
    may_be_plain &= not any(place in outline.blocks.get("functions", ()) for place in dropping)
    if not (trusted := [form for form in forms if (may_optimise if form.optimised else may_be_plain)]):
        raise RefusedError(CONSTANTS)
    return trusted


def references(case: Case) -> tuple[Sources, bool, list[str]]:
    """The parts that have one, whether those are all and have enough values, and what they threw."""
    outline, sources, checked, thrown = Outline(case.code), dict[str, bool](), True, []
    for part in ("density", "outputs")[: 1 + any(map(outline.words_in, OUTPUT_BLOCKS[1:]))]:
        for is_interpreted in (True, False):
            try:
                is_enough, rejections = sandbox.call(checks.prepare, case, part, is_interpreted)
            except OutOfTimeError:
                raise
            except RefusedError as refusal:  # Perhaps for throwing wherever stanli tried it.
                said = str(refusal).partition(embedded.THREW)[2]
                is_enough, rejections = False, [said] * (not embedded.is_refusal(said))
            else:
                sources |= {part: is_interpreted} if is_enough or is_interpreted else {}
            thrown += rejections
            # Only the interpreter gives up on a loop that does not end.
            if is_enough or any(GAVE_UP in rejection for rejection in rejections):
                checked &= is_enough
                break
        else:
            checked = False
    return tuple(sources.items()), checked, thrown


def _verdict_on(case: Case, forced: Case, form: Form, sources: Sources, checked: bool) -> Verdict:
    found, cases = Verdict(form, *sandbox.call(checks.check, case, form, sources), checked), {case: sources}
    if forced != case:
        try:
            sandbox.call(checks.check, forced, form, forced_sources := references(forced)[0])
            cases = {forced: forced_sources} | cases
        except (RefusedError, StanError) as cause:
            # That stanli refuses the copy says nothing of the program. That it gets the copy wrong does.
            if str(cause) in (DIFFERS, sandbox.CRASHES):
                raise
    with suppress(RefusedError, StanError):
        if checked:
            *_, (fast, seconds) = [
                sandbox.call(checks.check_fast_mode, c, form, s) for c, s in cases.items() if s
            ]
            return found._replace(fast=fast, costs=found.costs._replace(density=seconds))
    return found
