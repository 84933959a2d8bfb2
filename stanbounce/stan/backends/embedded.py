"""The stanli backend: Stan's compiler and an interpreter, in one wheel."""

import json
import re
import threading
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache, lru_cache

from stanbounce.errors import ModelError
from stanbounce.stan.backends.bridgestan import (
    TRANSFORMED_DATA_SEED,
    Build,
    Instance,
    Library,
    StanError,
    open_library,
)
from stanbounce.stan.backends.tapes import DONOR, Tapes, find_tapes
from stanbounce.stan.program.empty_counts import guard_empty_counts
from stanbounce.stan.program.jacobians import add_jacobians_to_target
from stanbounce.stan.program.local_names import as_written, rename_locals
from stanbounce.stan.program.overwriting import copy_before_overwriting
from stanbounce.stan.program.own_functions import protect_functions
from stanbounce.stan.program.rewrites import adapt
from stanbounce.stan.program.stand_ins.supply import note_refusal, supply
from stanbounce.stan.program.truncation import write_out_truncations
from stanbounce.stan.source import Source

MANIFEST_KEY = "__stanli"
_REFUSAL = re.compile(
    r"^(?i:portable )?(?i:mir)\b|^stanli compile|^stanli.*(?:unsupported|not supported|interpreter|unknown)",
    re.DOTALL,
)
_LOSS = re.compile("carry only the constrained parameters|type S(?:Complex|Tuple)|FnFatalError")
_compiling = threading.Lock()  # Stan's compiler keeps global state.


class RefusedError(Exception):
    """stanli cannot run this program in full, though it may be good Stan."""


def check_syntax(source: Source) -> None:
    if error := syntax_error(source.code):
        raise ModelError(source.explain_syntax(error))


def syntax_error(code: str) -> str | None:
    """What Stan's compiler finds wrong with a program. What stanli lacks is not wrong."""
    try:
        _translate(code)
    except RefusedError as refusal:
        if re.search(r"(?:Syntax|Semantic) error", str(refusal)):
            return str(refusal)
    return None


def build(code: str, name: str = "model", refusals: Mapping[str, int] | None = None) -> Build:
    code = add_jacobians_to_target(write_out_truncations(code, syntax_error))
    # If an edit does not compile, go without it: stanli will say what it lacks.
    edited = (protect_functions(text) for text in (supply(adapt(code), refusals or {}), adapt(code)))
    versions = (version for text in edited for version in (rename_locals(text), text))
    code = copy_before_overwriting(next(filter(_compiles, versions), code), _compiles)
    return from_manifest(_manifest(_translate(code), name))._replace(code=code)


def _compiles(code: str) -> bool:
    try:
        _translate(code)
    except RefusedError:
        return False
    return True


def bind(
    code: str, data_json: str, seed: int = TRANSFORMED_DATA_SEED, name: str = "model"
) -> tuple[Build, Instance]:
    """Build and bind, again with a stand-in for each function that stanli refuses in this program."""
    refusals: Counter[str] = Counter()
    guarded: set[str] = set()

    def mends(message: str) -> bool:
        nonlocal code
        if edited := guard_empty_counts(code, message, guarded):
            code = edited
        return bool(edited) or note_refusal(message, refusals)

    while True:
        built = build(code, name, refusals)
        try:
            instance = built.bind(data_json, seed)
        except StanError as cause:
            if not (is_refusal(str(cause)) and mends(str(cause))):
                raise
        else:
            if not mends(instance.printed.partition("stanli: ")[2]):
                return built, instance


def _manifest(translated: str, name: str) -> dict[str, str]:
    import stanli

    label = re.sub(r"\W", "_", name, flags=re.ASCII)  # A file's name need not even be valid Unicode.
    return {"build_id": stanli.build_id(), "mir": translated, "name": label}


def from_manifest(manifest: dict[str, str]) -> Build:
    """stanli has one library for all programs, and takes the program as an entry in the data."""
    built = _build_on(open_library, manifest)
    if found := tapes():
        built.library.with_tape = found.installed
    return built


def _build_on(opener: Callable[[str], Library], manifest: dict[str, str]) -> Build:
    import stanli

    library = opener(str(stanli._runtime_lib_path()))
    library.threaded = stanli.thread_safe()
    return Build(library, f'"{MANIFEST_KEY}":{json.dumps(manifest)}')


@cache
def tapes() -> Tapes | None:
    """The donor has a `Library` to itself, which asks for no tape, and always takes the printing back."""
    return find_tapes(_build_on(Library, _manifest(_translate(DONOR), "donor")))


def manifest_of(build: Build) -> dict[str, str]:
    return json.loads(build.payload("{}"))[MANIFEST_KEY]


def translation(built: Build, fast_math: bool) -> str:
    """The program as stanli's own interface takes it."""
    return _translate(built.code, True) if fast_math and built.code else manifest_of(built)["mir"]


def loss(warning: str) -> str | None:
    """What a warning says that stanli would drop, or compute as if it were of another type."""
    return "; ".join(lacking(warning)) or reason(warning) if _LOSS.search(warning) else None


def lacking(warning: str) -> list[str]:
    """The features that one of stanli's warnings names."""
    return list(dict.fromkeys(re.findall(r"\(stanli \w+: ([^|]*?)(?:\)[.,]| \|)", warning)))


def is_refusal(message: str) -> bool:
    """Whether a failure to load is stanli's own, rather than a fault in the data."""
    return _REFUSAL.search(message) is not None


def reason(message: str) -> str:
    """What stanli lacks, without its advice to its own users."""
    message = as_written(message[max(message.find("stanli"), 0) :]).partition(" Please report this")[0]
    return message.partition(" | in:")[0].removeprefix("stanli compile: ").removeprefix("stanli: ")[:500]


@lru_cache(maxsize=32)
def _translate(code: str, fast_math: bool = False) -> str:
    import stanli

    try:
        with _compiling:
            return stanli.stan_to_mir(code or " ", fast_math=fast_math)
    except (RuntimeError, UnicodeError) as cause:
        # The compiler cuts its messages at a byte count, which can fall inside a character.
        cut = isinstance(cause, UnicodeDecodeError) and cause.object.decode(errors="replace")
        raise RefusedError(cut or str(cause)) from None
