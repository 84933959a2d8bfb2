"""The C++ backend: programs built behind BridgeStan's interface, in a cache named by all they depend on."""

import hashlib
import os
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
from stanbounce.files.replacing import replace_file
from stanbounce.stan.backends.bridgestan import Build, open_library, show
from stanbounce.stan.backends.toolchain import BRIDGE, Toolchain, find_toolchain, installed
from stanbounce.stan.source import Source

_NEEDS = "make, a C++ compiler, and CmdStan 2.35 or later (CMDSTAN) or BridgeStan's sources (BRIDGESTAN)"
_USES_SUNDIALS = re.compile(r"ode_(bdf|adams|adjoint)|\bdae|solver?_newton")
# A goal named in the usual way would let CmdStan's makefile write into its own folder.
_MAKE_SETTINGS = (".DEFAULT_GOAL=library", "LDFLAGS_TBB=", "LDLIBS_TBB=", "STAN_MPI=", "STAN_OPENCL=")
_WINDOWS_DLLS = ("tbb.dll", "libwinpthread-1.dll", "libgcc_s_seh-1.dll", "libstdc++-6.dll")


def is_ready() -> bool:
    """Whether a program can be built with no download."""
    return find_toolchain() is not None


def is_built(code: str) -> bool:
    tools = find_toolchain()
    return tools is not None and os.access(_library(tools, code), os.R_OK)


def build(source: Source, may_download: bool) -> Build:
    from filelock import FileLock

    try:
        tools = find_toolchain() or (_download() if may_download else None)
        if tools is None:
            raise ModelError(f"The C++ backend needs {_NEEDS}.")
        path = _library(tools, source.code)
        if not path.exists():
            show("Compiling the model to C++. This takes 10 to 60 s, once for each program.\n")
            path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(path.parent / "build.lock"):  # One at a time, because builds share object files.
                if not path.exists():
                    _compile(tools, source, path)
    except OSError as cause:
        raise ModelError(f"The C++ build failed: {cause}") from None
    return open_compiled(path)


def _download() -> Toolchain | None:
    from bridgestan.compile import get_bridgestan_path

    try:
        with redirect_stdout(sys.stderr):
            tools = Toolchain(Path(get_bridgestan_path()).absolute())
        if tools.makefile and tools.make:
            tools.run([tools.make, f"./bin/{Path(tools.stanc).name}"])
    except (OSError, ValueError) as cause:
        raise ModelError(f"The C++ backend needs {_NEEDS}. Those could not be had: {cause}") from None
    return find_toolchain()


def _compile(tools: Toolchain, source: Source, library: Path) -> None:
    shared = library.parent
    for unfinished in shared.glob("work-*"):  # Of a process that was killed.
        shutil.rmtree(unfinished, ignore_errors=True)
    _store((BRIDGE / "prelude.hpp").read_bytes(), shared / "prelude.hpp")
    with tempfile.TemporaryDirectory(prefix="work-", dir=shared, ignore_cleanup_errors=True) as work:
        Path(work, "program.stan").write_bytes(source.code.encode())
        if errors := tools.run([tools.stanc, "--filename-in-msg=program.stan", f"{work}/program.stan"]):
            raise ModelError(source.explain_syntax(errors))
        command = [tools.make, "-sj3", "-f", tools.makefile, "-f", f"{BRIDGE}/rules.mk", *_MAKE_SETTINGS]
        parts = "PARTS=bridge.o" + " sundials.o" * bool(_USES_SUNDIALS.search(source.code))
        if errors := tools.run([*command, parts], OURS=str(BRIDGE), WORK=work, SHARED=str(shared)):
            lines = [line[:300] for line in errors.splitlines()]
            shown = [line for line in lines if "error" in line.lower()][:10] or lines[-10:]
            raise ModelError("\n".join([f"The C++ build with {tools.folder} failed:", *shown]))
        replace_file(Path(work, "library.so"), library)


def open_compiled(path: Path) -> Build:
    if sys.platform == "win32":  # Python does not search PATH for what a library links to.
        folders = [*(f / "stan/lib/stan_math/lib/tbb" for f in installed()), *map(Path, os.get_exec_path())]
        for name in _WINDOWS_DLLS:
            for folder in [f for f in folders if os.access(f / name, os.R_OK)][:1]:
                _add_dll_folder(str(folder.absolute()))
    return Build(open_library(str(path)))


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
    return _store(content, _cache_folder() / f"{_digest(content)}.so")


def _store(content: bytes, path: Path) -> Path:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            Path(folder, path.name).write_bytes(content)
            replace_file(Path(folder, path.name), path)
    return path


def _cache_folder() -> Path:
    return platformdirs.user_cache_path("stanbounce").absolute() / "cpp"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _library(tools: Toolchain, code: str) -> Path:
    return _cache_folder() / _digest(tools.identity()) / f"{_digest(code.encode())}.so"
