"""Finding Stan's C++ sources, as part of BridgeStan's or of CmdStan, and the tools that build them."""

import os
import platform
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from stanbounce.stan.file_text import absolute

BRIDGE = Path(__file__).with_name("bridge")
# Only the folder that stands in for CmdStan has this file. It holds the path of the real one, or nothing.
REMEMBERED = "real-cmdstan"
_BUILD_VARIABLES = re.compile(r"(CXX|CPPFLAGS|LDFLAGS|LDLIBS|TBB_).*|O|MATH|STAN|STAN_CPP_OPTIMS")


class Toolchain:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.makefile = str(next(folder.glob("[Mm]akefile"), "")) if os.access(folder, os.R_OK) else ""
        self.stanc = str(folder / ("bin/stanc.exe" if os.name == "nt" else "bin/stanc"))
        self.settings = _text(folder / "make/local")
        self.version = _text(folder / "stan/src/stan/version.hpp")
        # conda puts CmdStan beside its own make and compiler, which are on PATH only if it is activated.
        own = [str(path) for path in sorted(folder.parent.glob("*-conda-*-g++"))]
        self.make = next(filter(shutil.which, ["make", "mingw32-make", f"{folder.parent}/make"]), "")
        named = re.findall(r"^\s*CXX\s*:?=\s*([^#\n]*)", self.settings, re.MULTILINE)[::-1]
        usual = "clang++" if platform.system() == "Darwin" else "g++"
        self.compiler = next(filter(str.strip, [*named, os.environ.get("CXX", ""), *own, usual]))

    def is_complete(self) -> bool:
        version = tuple(map(int, re.findall(r"#define STAN_M\w+OR (\d+)", self.version)))
        has_compiler = "$" in self.compiler or shutil.which(self.compiler.split()[0])
        return all([version >= (2, 35), self.make, self.makefile, has_compiler, shutil.which(self.stanc)])

    def identity(self) -> bytes:
        """All that a build depends on, but for the program."""
        files = [*filter(None, map(shutil.which, self.compiler.split())), self.stanc, self.makefile]
        stamps = [(status.st_size, status.st_mtime_ns) for status in map(os.stat, files)]
        variables = sorted(item for item in os.environ.items() if _BUILD_VARIABLES.fullmatch(item[0]))
        texts = self.settings, self.version, *map(_text, sorted(BRIDGE.iterdir()))
        return repr([self.folder, platform.machine(), platform.libc_ver(), stamps, variables, texts]).encode()

    def run(self, command: list[str], **variables: str) -> str:
        """What the command wrote if it failed, or else nothing. An interrupt stops all that it began."""
        import psutil

        environment = {**os.environ, "MAKEFLAGS": "", "CXX": self.compiler, **variables}
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with psutil.Popen(command, cwd=self.folder, env=environment, **pipes) as process:
            try:
                output = process.communicate()[0].decode(errors="replace").strip()
            except BaseException:
                for started in [process, *process.children(recursive=True)]:
                    with suppress(psutil.Error):
                        started.kill()
                raise
        return (output or f"{command[0]} gave no reason.") if process.returncode else ""


def installed() -> Iterator[Path]:
    """BridgeStan's sources and then CmdStan: the folder that a variable names, or else the newest at home."""
    yield from _folders("bridgestan", os.environ.get("BRIDGESTAN", ""))
    yield from _folders("cmdstan", named_cmdstan())


def named_cmdstan() -> str:
    """The folder that CMDSTAN names or, if that is a stand-in, the one that it remembers."""
    named = os.environ.get("CMDSTAN", "")
    if not (named and os.access(note := absolute(named) / REMEMBERED, os.R_OK)):
        return named
    return real if os.access(real := os.fsdecode(note.read_bytes()), os.R_OK) else ""


def real_cmdstan() -> Path | None:
    folders = _folders("cmdstan", named_cmdstan())
    return next((folder for folder in folders if os.access(folder / "src", os.R_OK)), None)


def _folders(name: str, named: str) -> list[Path]:
    at_home = absolute("~").glob(f".{name}/{name}-*")
    return [absolute(named)] if named else sorted(at_home, key=_release, reverse=True)


def find_toolchain() -> Toolchain | None:
    return next(filter(Toolchain.is_complete, map(Toolchain, installed())), None)


def _release(folder: Path) -> tuple[list[int], bool]:
    return [int(number) for number in re.findall(r"\d+", folder.name)[:3]], "-rc" not in folder.name


def _text(path: Path) -> str:
    return path.read_text("latin-1") if os.access(path, os.R_OK) else ""
