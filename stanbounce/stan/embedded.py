"""The stanli backend: Stan's compiler and an interpreter, in one wheel."""

import base64
import json
import re
import threading
from functools import lru_cache

from stanbounce.errors import ModelError
from stanbounce.stan.adapt import adapt
from stanbounce.stan.library import Build, open_library
from stanbounce.stan.source import Source

MANIFEST_KEY = "__stanli"
_REFUSAL = re.compile(
    r"^(?i:portable )?(?i:mir)\b|^stanli compile|^stanli.*(?:unsupported|not supported|interpreter|unknown)",
    re.DOTALL,
)
_compiling = threading.Lock()  # Stan's compiler keeps global state.


class RefusedError(Exception):
    """stanli cannot run this program in full, though it may be good Stan."""


def check_syntax(source: Source) -> None:
    try:
        _translate(source.code)
    except RefusedError as refusal:
        if re.search(r"(?:Syntax|Semantic) error", str(refusal)):
            raise ModelError(source.explain_syntax(str(refusal))) from None


def build(code: str, name: str = "model") -> Build:
    import stanli

    try:
        translated = _translate(adapt(code))
    except RefusedError:
        translated = _translate(code)  # A stand-in does not fit, so stanli will name what it lacks.
    label = re.sub(r"\W", "_", name, flags=re.ASCII)  # A file's name need not even be valid Unicode.
    return from_manifest({"build_id": stanli.build_id(), "mir": translated, "name": label})


def from_manifest(manifest: dict[str, str]) -> Build:
    """stanli has one library for all programs, and takes the program as an entry in the data."""
    import stanli

    library = open_library(str(stanli._runtime_lib_path()))
    library.threaded = stanli.thread_safe()
    return Build(library, f'"{MANIFEST_KEY}":{json.dumps(manifest)}')


def manifest_of(build: Build) -> dict[str, str]:
    return json.loads(build.payload("{}"))[MANIFEST_KEY]


def lost_feature(build: Build) -> str | None:
    """What a translated program uses that stanli drops from its outputs with only a printed notice."""
    program = manifest_of(build)["mir"]
    tag, _, encoded = program.partition(":")
    text = base64.b64decode(encoded) if tag == "STANLI2" else program.encode()
    features = {b"SComplex": "complex numbers", b"STuple": "tuples", b"FnFatalError": "fatal_error"}
    return next((feature for mark, feature in features.items() if mark in text), None)


def is_refusal(message: str) -> bool:
    """Whether a failure to load is stanli's own, rather than a fault in the data."""
    return _REFUSAL.search(message) is not None


def reason(message: str) -> str:
    """What stanli lacks, without its advice to its own users."""
    message = message[max(message.find("stanli"), 0) :].partition(" Please report this")[0]
    return message.partition(" | in:")[0].removeprefix("stanli compile: ").removeprefix("stanli: ")[:500]


@lru_cache(maxsize=32)
def _translate(code: str) -> str:
    import stanli

    try:
        with _compiling:
            return stanli.stan_to_mir(code or " ")
    except (RuntimeError, UnicodeError) as cause:
        # The compiler cuts its messages at a byte count, which can fall inside a character.
        cut = isinstance(cause, UnicodeDecodeError) and cause.object.decode(errors="replace")
        raise RefusedError(cut or str(cause)) from None
