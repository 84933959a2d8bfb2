"""The stanli backend: translating a program for it, and reading what it says."""

import json
import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from stanbounce.stan.backends import stanc
from stanbounce.stan.backends.bridgestan import Build, Instance, Library, StanError, open_library
from stanbounce.stan.backends.sandbox import RefusedError
from stanbounce.stan.backends.switches import Switches
from stanbounce.stan.backends.tapes import DONOR, Tapes, find_tapes
from stanbounce.stan.program.local_names import as_written
from stanbounce.stan.program.passes import PASSES, Pass, apply

MANIFEST_KEY = "__stanli"
THREW = ". At every point tried: "
_REFUSAL = re.compile(
    r"^(?i:portable )?(?i:mir)\b|^stanli compile|^stanli.*(?:unsupported|not supported|interpreter|unknown)",
    re.DOTALL,
)
_LOSS = re.compile("carry only the constrained parameters|type S(?:Complex|Tuple)|FnFatalError")


class Form(NamedTuple):
    """One way for stanli to run a program."""

    name: str
    optimised: bool  # By stanc.
    switches: Switches = ()
    passes: Sequence[Pass] = PASSES
    refusals: tuple[str, ...] = ()  # That it is taken to have met already.


def bind(code: str, data_json: str, seed: int, form: Form) -> tuple[Build, Instance]:
    """In the sandbox: edit, translate and bind, and again for as long as a refusal leads to another edit."""
    setting = stanc.SETTING._replace(refusals=form.refusals, unoptimised=not form.optimised)
    edited = apply(form.passes, code, setting)
    while True:
        if error := stanc.syntax_error(edited):
            raise RefusedError(f"an edit that it needs cannot be made: {as_written(error).splitlines()[-1]}")
        translated = (stanc.translate if form.optimised else stanc.translate_unoptimised)(edited)
        build, instance = _build_on(open_library, manifest(translated))._replace(switches=form.switches), None
        try:
            instance = build.bind(data_json, seed)
            said = instance.printed.partition("stanli: ")[2]
        except StanError as cause:
            if not is_refusal(said := str(cause)):
                raise
        setting = setting._replace(refusals=(*setting.refusals, said))
        if said and edited != (edited := apply(form.passes, code, setting)):
            continue
        if instance is None or loss(said):
            raise RefusedError(loss(said) or reason(said))
        return build._replace(code=edited), instance


def manifest(translated: str, name: str = "model") -> dict[str, str]:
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
    switches = tuple(manifest.get("switches", "").split())  # Ours: see `trial.py`.
    return Build(library, f'"{MANIFEST_KEY}":{json.dumps(manifest)}', switches=switches)


@cache
def tapes() -> Tapes | None:
    """The donor has a `Library` to itself, which asks for no tape, and always takes the printing back."""
    return find_tapes(_build_on(Library, manifest(stanc.translate(DONOR))))


def manifest_of(build: Build) -> dict[str, str]:
    return json.loads(build.payload("{}"))[MANIFEST_KEY]


def translation(built: Build, fast_math: bool) -> str:
    """The program as stanli's own interface takes it."""
    return built.fast if fast_math else manifest_of(built)["mir"]


def loss(warning: str) -> str | None:
    """What a warning says that stanli would drop, or compute as if it were of another type."""
    lacking = dict.fromkeys(re.findall(r"\(stanli \w+: ([^|]*?)(?:\)[.,]| \|)", as_written(warning)))
    threw = "".join(THREW + said for said in re.findall(r"every probe point \((.*?)\), so", warning))
    return ("; ".join(lacking) or reason(warning)) + threw if _LOSS.search(warning) else None


def is_refusal(message: str) -> bool:
    """Whether a failure is stanli's own, rather than a fault in the data or the program."""
    return _REFUSAL.search(message) is not None


def reason(message: str) -> str:
    """What stanli lacks, without its advice to its own users."""
    message = as_written(message[max(message.find("stanli"), 0) :]).partition(" Please report this")[0]
    return message.partition(" | in:")[0].removeprefix("stanli compile: ").removeprefix("stanli: ")[:500]
