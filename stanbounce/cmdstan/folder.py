"""Making the folder."""

import hashlib
import os
import shlex
import sys
import tempfile
from pathlib import Path

import platformdirs

from stanbounce.cmdstan import VERSION
from stanbounce.errors import StorageError
from stanbounce.stan.backends.toolchain import REMEMBERED, named_cmdstan
from stanbounce.stan.file_text import absolute

_HERE = Path(__file__).parent
_TOOLS = ("build", "stanc", "stansummary", "diagnose")
# The clients' tutorials start from this program, and look for it in CmdStan's folder.
_EXAMPLE = {
    "examples/bernoulli/bernoulli.stan": "data {\n  int<lower=0> N;\n  array[N] int<lower=0, upper=1> y;\n}\n"
    "parameters {\n  real<lower=0, upper=1> theta;\n}\nmodel {\n  y ~ bernoulli(theta);\n}\n",
    "examples/bernoulli/bernoulli.data.json": '{"N": 10, "y": [0, 1, 0, 0, 0, 0, 0, 0, 0, 1]}\n',
}


def cmdstan_path() -> str:
    """The path of a folder that serves as CmdStan to cmdstanpy, cmdstanr and brms. It is made if need be.

    The folder remembers the real CmdStan that `CMDSTAN` names now, for programs that need C++.
    """
    if os.name == "nt":
        raise StorageError("The stand-in for CmdStan is made of shell scripts. On Windows, use it in WSL.")
    folder, real = location(), named_cmdstan()
    files = {f"bin/{tool}": launcher(tool) for tool in _TOOLS} | _EXAMPLE
    files["makefile"] = (_HERE / "makefile").read_text().format(**VERSION)
    if os.access(real, os.R_OK) or not os.access(folder / REMEMBERED, os.R_OK):
        files[REMEMBERED] = real and str(absolute(real))
    try:
        (folder / "make").mkdir(parents=True, exist_ok=True)  # Where the clients write make/local.
        for name, text in files.items():
            if not (folder / name).is_file() or (folder / name).read_bytes() != os.fsencode(text):
                write_whole(folder / name, os.fsencode(text))
    except OSError as cause:
        raise StorageError(f"Cannot make the folder {folder}: {cause.strerror}.") from None
    return str(folder)


def location() -> Path:
    """Each installation of stanbounce has its own."""
    name = hashlib.sha256(os.fsencode(f"{sys.prefix}\0{_HERE}")).hexdigest()[:12]
    return platformdirs.user_cache_path("stanbounce").absolute() / f"stand-in-{name}"


def launcher(tool: str) -> str:
    """A script that runs one of the folder's programs, in this Python and from this copy of the package."""
    root = str(_HERE.parents[1])
    code = f"import sys; sys.path[:0] = {{{root!a}}} - {{*sys.path}}; "
    code += f"from {__package__}.entry import main; main()"
    command = shlex.join([sys.executable, "-P", "-c", code, tool])
    return f'#!/bin/sh\n# Made by stanbounce.\nexec {command} "$0" "$@"\n'


def write_whole(path: Path, content: bytes) -> None:
    """Another process may be reading or running the file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        (new := Path(folder, "new")).touch(0o777 if content.startswith(b"#!") else 0o666)
        new.write_bytes(content)
        new.replace(path)
