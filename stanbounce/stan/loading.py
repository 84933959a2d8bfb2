"""Binding a program to its data on a backend."""

import hashlib
import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from stanbounce.errors import DataError, ModelError, StanBounceError
from stanbounce.stan import costs, refusals
from stanbounce.stan.backends import cpp, embedded, sandbox, stanc, trial
from stanbounce.stan.backends.bridgestan import Build, StanError, open_library, show
from stanbounce.stan.backends.checks import LOAD_SECONDS, Case, run_once
from stanbounce.stan.backends.direct import lost_outputs
from stanbounce.stan.backends.failures import Classifier
from stanbounce.stan.backends.sandbox import OUT_OF_MEMORY, OutOfTimeError, RefusedError
from stanbounce.stan.backends.switches import FUSING
from stanbounce.stan.data.binding import clean_data, clean_undeclared
from stanbounce.stan.data.not_finite import describe_nans
from stanbounce.stan.data.reading import Values, read_values
from stanbounce.stan.data.sample import sample_of
from stanbounce.stan.loaded_model import Loaded
from stanbounce.stan.output_layout import LayoutError
from stanbounce.stan.program.reader import OUTPUT_BLOCKS, Outline
from stanbounce.stan.sizes import Sizes
from stanbounce.stan.source import MAX_PROGRAM_NESTING, Source
from stanbounce.stan.upgrading import upgraded

MAX_COLUMNS = 20_000_000

_NO_SOURCE = (
    "The model came without its Stan program, so integer outputs are stored as reals, empty variables are "
    "left out, and a fatal_error cannot be told from a reject. Pass the .stan file to avoid this."
)
_GET_CPP = (
    "Install CmdStan and set CMDSTAN to its folder, and that is used when it is needed. Or --backend cpp "
    '(backend="cpp" in Python) downloads BridgeStan. Both need make and a C++ compiler.'
)


def digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def load_source(
    source: Source, name: str, values: Values, backend: str, seed: int, may_download: bool, work: costs.Work
) -> Loaded:
    loader = _Loader(source, name, values, seed)
    if backend == "cpp":
        return loader.compiled(may_download)
    may_build = backend == "auto" and cpp.is_ready()
    is_built = may_build and cpp.is_built(source.code)
    choice = costs.Choice(digest(source.code), loader.data_json, work)
    if is_built and choice.was_compiled():
        return loader.compiled()
    try:
        verdict = loader.verdict(costs.patience(may_build, is_built))
        if may_build and not verdict.checked and loader.outline.find("for", "while"):
            raise RefusedError("no point was found at which to check it")
        slow = choice.too_slow(verdict.costs, verdict.dimension, loader.outline, is_built)
        if slow and may_build:
            show("" if is_built else f"stanli is slow on {name}: {slow}.\n")
            try:
                if choice.prefers((compiled := loader.compiled()).instance, verdict.costs):
                    return compiled
            except ModelError as cause:
                show(f"Staying on stanli. {cause}\n")
        elif slow and backend == "auto":
            costs.say_once(f"stanli is slow on {name}. A C++ build may be far quicker. {_GET_CPP}\n")
        return loader.embedded(verdict)
    except RefusedError as refusal:
        if not may_build:
            raise loader.refusal(str(refusal)) from None
        if not is_built:
            show(f"stanli cannot run {name} ({refusal}), so it needs the C++ backend.\n")
        compiled = loader.compiled()
        if isinstance(refusal, OutOfTimeError):
            choice.note_compiled()
        return compiled


class _Loader:
    def __init__(self, source: Source, name: str, values: Values, seed: int) -> None:
        self.source, self.name, self.values, self.seed = source, name, values, seed
        self.outline = _outline(source)
        self.sizes, self.classifier = Sizes(self.outline), Classifier(self.outline, source)
        self.data_json = clean_data(values, self.sizes)
        _check_width(self.sizes, values)
        self.sample = sample_of(self.sizes)

    def compiled(self, may_download: bool = False) -> Loaded:
        try:
            return self._bound(cpp.build(self.source, may_download))
        except LayoutError as cause:
            raise ModelError(f"The C++ build cannot be used: {cause}.") from None

    def verdict(self, patience: float = LOAD_SECONDS) -> trial.Verdict:
        try:
            return trial.verdict(Case(self.source.code, self.data_json, self.seed, patience), self.sample)
        except StanError as cause:
            raise self._error(cause) from None

    def embedded(self, verdict: trial.Verdict) -> Loaded:
        try:
            loaded = self._bound(verdict.build(self.name))
        except LayoutError as cause:
            raise RefusedError(str(cause)) from None
        loaded.form, loaded.sample = verdict.form.name, self.sample
        loaded.printed, warned, _ = loaded.printed.partition("stanli: ")
        if warned and loaded.printed:  # stanli tried the program at points of its own, and that printed too.
            case = Case(self.outline.through("transformed data"), self.data_json, self.seed)
            loaded.printed = sandbox.call(run_once, case)[1]
        return loaded

    def _bound(self, build: Build) -> Loaded:
        try:
            loaded = Loaded(
                build, self.data_json, self.seed, self.sizes, self.classifier, digest(self.source.code)
            )
        except StanError as cause:
            if build.manifest and embedded.is_refusal(str(cause)):
                raise RefusedError(embedded.reason(str(cause))) from None
            raise self._error(cause) from None
        loaded.printed = loaded.instance.printed
        return loaded

    def _error(self, cause: StanError) -> StanBounceError:
        return _data_error(cause, self.classifier, self.values, describe_nans(self.data_json, self.outline))

    def refusal(self, reason: str) -> ModelError:
        """The error that says what stanli cannot run, and the way out."""

        def refusal_of(code: str) -> str:
            try:
                part = _Loader(replace(self.source, code=code), "part", self.values, self.seed)
                part.embedded(part.verdict())
            except RefusedError as cause:
                return str(cause)
            except StanBounceError:  # Such as a constraint on a variable whose assignment was cut off.
                pass
            return ""

        way_out = 'Use --backend cpp (backend="cpp" in Python).' if cpp.is_ready() else _GET_CPP
        if reason == OUT_OF_MEMORY or "bad_alloc" in reason:
            return ModelError(
                f"stanli ran out of memory while loading {self.name}. C++ needs far less. {way_out}"
            )
        problem = (
            f"The embedded backend, stanli, cannot run {refusals.describe(self.source, reason, refusal_of)}"
        )
        if reason.startswith(trial.BAD_INDEX):
            problem += " With these data it has a bad index or size. C++ stops only if a chain gets there."
        else:
            problem += " Write that another way, or use C++, which runs all of Stan."
        return ModelError(f"{problem} {way_out}")


def _outline(source: Source) -> Outline:
    outline = Outline(source.code)
    if not outline.words:
        raise ModelError(f"{source.origins[0][0]} is empty: it holds no Stan code.")
    if outline.depth > MAX_PROGRAM_NESTING:
        raise ModelError(
            f"Brackets in {source.origins[0][0]} are nested deeper than the limit of {MAX_PROGRAM_NESTING}."
        )
    stanc.check_syntax(source)
    try:
        outline.statements  # noqa: B018
    except RecursionError:
        raise ModelError(f"Statements in {source.origins[0][0]} are nested too deeply.") from None
    return outline


def _check_width(sizes: Sizes, values: Values) -> None:
    """Refuse outputs that would exhaust memory before a backend tries to lay them out."""
    total = 0
    for declared in (declared for block in OUTPUT_BLOCKS for declared in sizes.outline.declarations[block]):
        shape = [sizes.plain_size(expression) for expression in declared.sizes]
        if any(size is not None and size < 0 for size in shape):
            raise DataError(
                f"With {values.label}, {declared.name!r} has a negative size: [{', '.join(declared.sizes)}]."
            )
        total += math.prod(size or 0 for size in shape)
        if total > MAX_COLUMNS:
            raise DataError(
                f"With {values.label}, {declared.name!r} passes the limit of {MAX_COLUMNS} outputs."
            )


def _data_error(cause: StanError, classifier: Classifier, values: Values, nans: str) -> StanBounceError:
    if "bad_alloc" in str(cause):
        return ModelError("There is not enough memory to load the model.")
    show("".join(getattr(cause, "__notes__", ())))
    message = re.sub(r"^\w+_namespace::\w+: ", "", classifier.tidy(str(cause)))
    return DataError(f"The program does not accept {values.label}: {message}" + (nans and f"\n{nans}"))


def load_library(path: Path, values: Values, seed: int) -> Loaded:
    """A library that the user built. A copy is loaded, so that building it again takes effect."""
    try:
        content = path.read_bytes()
    except OSError as cause:
        raise ModelError(f"Cannot read {path}: {cause.strerror}.") from None
    try:
        build = cpp.open_compiled(cpp.stored_copy(content))
    except (OSError, ModelError):
        build = cpp.open_compiled(path)  # It may find what it links to only from its own folder.
    loaded = load_built(build, values, digest(content), outline_beside(path), seed)
    loaded.printed = loaded.instance.printed
    return loaded


def load_bridgestan(model: Any) -> Loaded:
    data = json.loads(model.data or "{}") if embedded.MANIFEST_KEY in model.data else {}
    if manifest := data.pop(embedded.MANIFEST_KEY, None):
        if "switches" not in manifest and b"inline_" in stanc.contents(manifest["mir"]):
            raise ModelError(
                "stanli can mistranslate a program's own functions, and this model cannot be checked without "
                "its text. Pass the .stan file."
            )
        build = unchecked(manifest)
        return load_built(build, Values(data, "the data"), digest(manifest["mir"]), None, model.seed)
    path = Path(model.lib_path)
    build = Build(open_library(model.lib_path))  # The very code that `model` runs.
    program_hash = digest(path.read_bytes() if path.exists() else model.lib_path)
    values = read_values(model.data or None, "data", DataError)
    return load_built(build, values, program_hash, outline_beside(path), model.seed)


def unchecked(manifest: dict[str, str]) -> Build:
    """A translation that came without its text. Unless we made it, stanli may not fuse its loops."""
    return embedded.from_manifest({"switches": " ".join(FUSING)} | manifest)


def load_built(build: Build, values: Values, program_hash: str, outline: Outline | None, seed: int) -> Loaded:
    """Bind a program that is already compiled. `outline` is believed only if the library bears it out."""
    classifier, sizes = Classifier(outline, None), Sizes(outline) if outline else None
    data_json, left_out = (clean_data(values, sizes), {}) if sizes else clean_undeclared(values)
    try:
        loaded = Loaded(build, data_json, seed, sizes, classifier, program_hash)
    except LayoutError:
        return load_built(build, values, program_hash, None, seed)
    except StanError as cause:
        for name, reason in left_out.items():
            if f"variable name={name};" in str(cause):
                raise DataError(f"Variable {name!r} in {values.label}: {reason}.") from None
        raise _data_error(cause, classifier, values, describe_nans(data_json, outline)) from None
    if build.manifest and not outline and (lost := lost_outputs(build, data_json, seed)):
        raise ModelError(f"stanli would lose this model's outputs: {lost}.")
    loaded.notes += [] if outline else [_NO_SOURCE]
    return loaded


def outline_beside(library: Path) -> Outline | None:
    """The program that BridgeStan built `name_model.so` from, unless it has been edited since."""
    try:
        source = Source.from_file(library.with_name(library.stem.removesuffix("_model") + ".stan"))
        edited = max(Path(file).stat().st_mtime for file in {file for file, _ in source.origins})
        return _outline(upgraded(source, quiet=True)) if edited <= library.stat().st_mtime else None
    except (OSError, StanBounceError):
        return None
