"""The C++ backend: BridgeStan's own build, in a cache whose names cover all that a build depends on."""

import hashlib
import os
import platform
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from pathlib import Path

import platformdirs

from stanbounce.errors import ModelError
from stanbounce.replacing import replace_file
from stanbounce.stan.backends.bridgestan import Build, open_library, show
from stanbounce.stan.source import Source

_MAKE_ARGUMENTS = ["STAN_THREADS=true"]
_BUILD_VARIABLES = re.compile(
    r"CXX.*|CC|CPPFLAGS.*|LDFLAGS.*|LDLIBS.*|O|MATH|STAN|STANC.*|(STAN|TBB|BRIDGESTAN)_.*"
)
_BUILD_FILES = (
    *("Makefile", "make/local", "src/*.cpp", "src/*.hpp", "src/*.h"),
    *("stan/src/stan/version.hpp", "stan/lib/stan_math/stan/math/version.hpp", "stan/lib/stan_math/make/*"),
)
_WINDOWS_DLLS = ("tbb.dll", "libwinpthread-1.dll", "libgcc_s_seh-1.dll", "libstdc++-6.dll")
_SAFE_FOR_MAKE = re.compile(r"(?:[A-Za-z]:)?[\w./+-]+")


def sources_folder() -> Path:
    """Where BridgeStan looks for its sources. They may not be there."""
    from bridgestan.download import CURRENT_BRIDGESTAN

    return Path(os.environ.get("BRIDGESTAN") or CURRENT_BRIDGESTAN).absolute()


def is_ready() -> bool:
    """Whether a build would download nothing: the Makefile fetches Stan's compiler if that is missing."""
    folder = sources_folder()
    return (folder / "Makefile").is_file() and _stanc(folder).is_file()


def build(source: Source, may_download: bool) -> Build:
    from filelock import FileLock

    if not is_ready():
        _prepare_download(may_download)
    try:
        path = _cached_path(source.code)
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            # One build at a time, because they share object files.
            with FileLock(path.parent / "build.lock"):
                path = _cached_path(source.code)
                if not path.exists():
                    path = _compile(source)
    except OSError as cause:
        raise ModelError(f"The C++ build, which needs make and a C++ compiler, failed: {cause}") from None
    return open_compiled(path)


def open_compiled(path: Path) -> Build:
    if sys.platform == "win32":
        _add_dll_folders()
    return Build(open_library(str(path)))


def _add_dll_folders() -> None:
    """Python does not search PATH for what a library links to. BridgeStan's own set-up may download."""
    searched = [Path(folder).absolute() for folder in os.get_exec_path()]
    for name in _WINDOWS_DLLS:
        for folder in [sources_folder() / "stan/lib/stan_math/lib/tbb", *searched]:
            if os.access(folder / name, os.R_OK):
                _add_dll_folder(str(folder))
                break


@cache
def _add_dll_folder(folder: str) -> object:
    return os.add_dll_directory(folder)  # type: ignore[attr-defined]


@contextmanager
def without_dll_setup() -> Iterator[None]:
    """For making a `bridgestan.StanModel` of a loaded library. On Windows it would download to find TBB."""
    from bridgestan import compile as setup

    was_done, setup.WINDOWS_PATH_SET = getattr(setup, "WINDOWS_PATH_SET", False), True
    try:
        yield
    finally:
        setup.WINDOWS_PATH_SET = was_done


def stored_copy(content: bytes) -> Path:
    """A library under a name made from its content. A process never reloads a path that it has loaded."""
    path = _cache_folder() / f"{hashlib.sha256(content).hexdigest()[:32]}.so"
    if not path.exists():
        _store(content, path)
    return path


def _store(content: bytes, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        partial = Path(folder) / path.name
        partial.write_bytes(content)
        replace_file(partial, path)


def _cache_folder() -> Path:
    return platformdirs.user_cache_path("stanbounce") / "cpp"


def _stanc(folder: Path) -> Path:
    return folder / (os.environ.get("STANC") or ("bin/stanc.exe" if os.name == "nt" else "bin/stanc"))


def _prepare_download(allowed: bool) -> None:
    from bridgestan.compile import get_bridgestan_path, verify_bridgestan_path

    if not allowed:
        raise ModelError(f"This model needs BridgeStan's sources, which are not in {sources_folder()}.")
    try:
        with redirect_stdout(sys.stderr):
            verify_bridgestan_path(get_bridgestan_path())
    except (OSError, ValueError) as cause:
        raise ModelError(
            f"Cannot get BridgeStan's sources: {cause}\nThe variable BRIDGESTAN can name a copy of them."
        ) from None


def _toolchain() -> Iterator[object]:
    folder = sources_folder()
    yield folder, platform.machine(), _MAKE_ARGUMENTS
    yield sorted(item for item in os.environ.items() if _BUILD_VARIABLES.fullmatch(item[0]))
    yield os.environ.get("MAKEFLAGS", "").partition("-- ")[2]
    files = [path for pattern in _BUILD_FILES for path in sorted(folder.glob(pattern))]
    for path in [*files, Path("~/.config/stan/make.local").expanduser()]:
        if path.is_file():
            yield path.name, hashlib.sha256(path.read_bytes()).digest()
    if compiler := shutil.which(os.environ.get("CXX") or "c++"):
        yield _stamp(Path(compiler))


def _stamp(executable: Path) -> tuple[int, int] | None:
    return (executable.stat().st_size, executable.stat().st_mtime_ns) if executable.exists() else None


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr([*_toolchain(), *parts]).encode()).hexdigest()[:32]


def _cached_path(code: str) -> Path:
    return _cache_folder() / f"{_digest(code, _stamp(_stanc(sources_folder())))}.so"


def _compile(source: Source) -> Path:
    from bridgestan import compile_model

    show("Compiling the model with BridgeStan. This takes about a minute, once for each program.\n")
    arguments = list(_MAKE_ARGUMENTS)
    # Left to itself, make would keep BridgeStan's own object file after a change of flags.
    bridge = (_cache_folder() / f"bridge-{_digest()}.o").as_posix()
    if _SAFE_FOR_MAKE.fullmatch(bridge):
        arguments.append(f"BRIDGE_O={bridge}")
    # make cannot handle spaces in a path, and the user's folder may be read-only.
    with tempfile.TemporaryDirectory(prefix="stanbounce") as folder:
        program = Path(folder) / "program.stan"
        program.write_bytes(source.code.encode())
        try:
            library = compile_model(program, make_args=arguments)
        except (RuntimeError, ValueError) as cause:
            raise ModelError(_explain(str(cause), source)) from None
        path = _cached_path(source.code)  # Only now is Stan's compiler sure to be there.
        _store(library.read_bytes(), path)
    return path


def _explain(log: str, source: Source) -> str:
    errors = log.rpartition("stderr:\n")[2]
    if found := re.search(r"(?:Syntax|Semantic) error.*?(?=\nmake|\Z)", errors, re.DOTALL):
        return source.explain_syntax(found[0])
    return "The C++ build failed. It ended with:\n" + "\n".join(
        line[:300] for line in errors.split("\n")[-15:]
    )


def is_built(code: str) -> bool:
    return _cached_path(code).exists()
