"""Choosing a backend, and binding a program to its data there."""

import hashlib
import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from stanbounce.errors import DataError, ModelError, StanBounceError
from stanbounce.stan import refusals
from stanbounce.stan.backends import cpp, embedded, twin
from stanbounce.stan.backends.bridgestan import Build, StanError, open_library, show
from stanbounce.stan.backends.direct import lost_outputs
from stanbounce.stan.backends.failures import Classifier
from stanbounce.stan.data.binding import clean_data, clean_undeclared
from stanbounce.stan.data.not_finite import describe_nans
from stanbounce.stan.data.reading import Values, read_values
from stanbounce.stan.loaded_model import Loaded
from stanbounce.stan.output_layout import LayoutError, declared_variables, variables_from_names
from stanbounce.stan.program.declarations import OUTPUT_BLOCKS, Outline, nesting, tokenize
from stanbounce.stan.sizes import Sizes
from stanbounce.stan.source import MAX_PROGRAM_NESTING, Source
from stanbounce.stan.upgrading import upgraded

MAX_COLUMNS = 20_000_000

_NO_SOURCE = (
    "The model came without its Stan program, so integer outputs are stored as reals, empty variables are "
    "left out, and a fatal_error cannot be told from a reject. Pass the .stan file to avoid this."
)


def digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def load_source(
    source: Source, name: str, values: Values, backend: str, seed: int, may_download: bool
) -> Loaded:
    outline = _outline(source)
    sizes = Sizes(outline)
    data_json = clean_data(values, sizes)
    _check_width(sizes, values)
    notes: list[str] = []
    if backend != "cpp":
        try:
            return _load_embedded(source, name, data_json, values, sizes, seed)
        except embedded.RefusedError as refusal:
            _give_up_embedded(source, values, str(refusal), backend, seed)
    build = cpp.build(source, may_download and backend == "cpp")
    classifier = Classifier(outline, source)
    try:
        instance = build.bind(data_json, seed)
        variables = declared_variables(instance, sizes, notes)
    except StanError as cause:
        raise _data_error(cause, classifier, values, describe_nans(data_json, outline)) from None
    except LayoutError as cause:
        raise ModelError(f"The C++ build cannot be used: {cause}.") from None
    loaded = Loaded(
        "cpp", build, data_json, instance, variables, outline, classifier, digest(source.code), seed
    )
    loaded.notes, loaded.printed = notes, instance.printed
    return loaded


def _outline(source: Source) -> Outline:
    tokens = tokenize(source.code)
    if not tokens:
        raise ModelError(f"{source.origins[0][0]} is empty: it holds no Stan code.")
    if nesting(tokens) > MAX_PROGRAM_NESTING:
        raise ModelError(
            f"Brackets in {source.origins[0][0]} are nested deeper than the limit of {MAX_PROGRAM_NESTING}."
        )
    embedded.check_syntax(source)
    return Outline(source.code)


def _load_embedded(
    source: Source, name: str, data_json: str, values: Values, sizes: Sizes, seed: int, whole: bool = True
) -> Loaded:
    """A program that is not `whole` is never evaluated: a loop that was cut short may not end."""
    outline = sizes.outline
    classifier = Classifier(outline, source)
    try:
        build, instance = embedded.bind(source.code, data_json, seed, name)
    except StanError as cause:
        if embedded.is_refusal(str(cause)):
            raise embedded.RefusedError(embedded.reason(str(cause))) from None
        raise _data_error(cause, classifier, values, describe_nans(data_json, outline)) from None
    printed, warned, warning = instance.printed.partition("stanli: ")
    notes: list[str] = []
    try:
        variables = declared_variables(instance, sizes, notes)
    except LayoutError as cause:
        raise embedded.RefusedError("; ".join([str(cause), *embedded.lacking(warning)])) from None
    if lost := embedded.loss(warning):
        raise embedded.RefusedError(lost)
    if warned and printed:
        # stanli tried the program at some points of its own, and that printed too.
        printed = embedded.bind(outline.through("transformed data"), data_json, seed)[1].printed
    if whole:
        build, instance = twin.checked(build, instance, data_json, seed)
    loaded = Loaded(
        "stanli", build, data_json, instance, variables, outline, classifier, digest(source.code), seed
    )
    loaded.notes, loaded.printed = notes, printed.partition("stanli: ")[0]
    return loaded


def _give_up_embedded(source: Source, values: Values, reason: str, backend: str, seed: int) -> None:
    """Say that the C++ backend takes over, or raise the error that says why it does not."""

    def refusal(code: str) -> str:
        sizes = Sizes(Outline(code))
        try:
            part = replace(source, code=code)
            _load_embedded(part, "part", clean_data(values, sizes), values, sizes, seed, whole=False)
        except embedded.RefusedError as cause:
            return str(cause)
        except DataError:  # Such as a constraint on a variable whose assignment was cut off.
            pass
        return ""

    problem = f"The embedded backend, stanli, cannot run {refusals.describe(source, reason, refusal)} "
    if backend == "auto" and cpp.is_ready():
        show(f"{problem}Using the C++ backend.\n")
        return
    if refusals.is_bad_index(reason):
        problem += (
            "With these data the program has a bad index or size, which stanli refuses even in a branch "
            "that never runs. The C++ backend stops only when it gets there."
        )
    else:
        problem += "Write that another way, or use the C++ backend, which runs all of Stan."
    if cpp.is_ready():
        raise ModelError(f'{problem} Use --backend cpp (backend="cpp" in Python).')
    raise ModelError(
        f'{problem} BridgeStan\'s sources are not installed: --backend cpp (backend="cpp" in Python) '
        "downloads them, and needs make and a C++ compiler."
    )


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


def _data_error(cause: StanError, classifier: Classifier, values: Values, nans: str) -> DataError:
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
    return load_built(build, values, digest(content), outline_beside(path), seed)


def load_bridgestan(model: Any) -> Loaded:
    data = json.loads(model.data or "{}") if embedded.MANIFEST_KEY in model.data else {}
    if manifest := data.pop(embedded.MANIFEST_KEY, None):
        build = embedded.from_manifest(manifest)
        return load_built(build, Values(data, "the data"), digest(manifest["mir"]), None, model.seed)
    path = Path(model.lib_path)
    build = Build(open_library(model.lib_path))  # The very code that `model` runs.
    program_hash = digest(path.read_bytes() if path.exists() else model.lib_path)
    values = read_values(model.data or None, "data", DataError)
    return load_built(build, values, program_hash, outline_beside(path), model.seed)


def load_built(
    build: Build,
    values: Values,
    program_hash: str,
    outline: Outline | None,
    seed: int,
) -> Loaded:
    """Bind a program that is already compiled. `outline` is believed only if the library bears it out."""
    backend = "stanli" if build.manifest else "cpp"
    classifier, notes = Classifier(outline, None), []  # type: Classifier, list[str]
    sizes = Sizes(outline) if outline else None
    data_json, left_out = (clean_data(values, sizes), {}) if sizes else clean_undeclared(values)
    try:
        instance = build.bind(data_json, seed)
        variables = declared_variables(instance, sizes, notes) if sizes else variables_from_names(instance)
    except LayoutError:
        return load_built(build, values, program_hash, None, seed)
    except StanError as cause:
        for name, reason in left_out.items():
            if f"variable name={name};" in str(cause):
                raise DataError(f"Variable {name!r} in {values.label}: {reason}.") from None
        raise _data_error(cause, classifier, values, describe_nans(data_json, outline)) from None
    if build.manifest and not outline and (lost := lost_outputs(build, data_json, seed)):
        raise ModelError(f"stanli would lose this model's outputs: {lost}.")
    if build.manifest and not build.passes_off:
        build, instance = twin.checked(build, instance, data_json, seed)
    notes += [] if outline else [_NO_SOURCE]
    return Loaded(
        backend, build, data_json, instance, variables, outline, classifier, program_hash, seed, notes
    )


def outline_beside(library: Path) -> Outline | None:
    """The program that BridgeStan built `name_model.so` from, unless it has been edited since."""
    try:
        source = Source.from_file(library.with_name(library.stem.removesuffix("_model") + ".stan"))
        edited = max(Path(file).stat().st_mtime for file in {file for file, _ in source.origins})
        return _outline(upgraded(source, quiet=True)) if edited <= library.stat().st_mtime else None
    except (OSError, StanBounceError):
        return None
