"""`bin/stanc`, and `bin/build`, which the makefile calls."""

import argparse
import json
import os
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from stanbounce import __version__
from stanbounce.cmdstan import VERSION
from stanbounce.cmdstan.folder import launcher, write_whole
from stanbounce.cmdstan.program import Program
from stanbounce.errors import ModelError, OptionError
from stanbounce.stan.backends.toolchain import real_cmdstan
from stanbounce.stan.file_text import absolute
from stanbounce.stan.program.reader import OUTPUT_BLOCKS, TYPES, Declaration, Outline
from stanbounce.stan.source import Source

_NO_CPP = "stanbounce writes no C++, which exposed functions and model methods need. Use the real CmdStan."
_MEANINGLESS = ("--O", "--O0", "--O1", "--Oexperimental", "--allow-undefined", "--use-opencl")
_KEYWORDS = {"for", "while", "if", "in", "else", "return", "print", "reject", "fatal_error", "profile"}


def stanc(script: Path, words: list[str]) -> int:
    given, others = _parse(words)
    if given.version:
        print(f"stanc3 v{'.'.join(VERSION.values())} (stanbounce {__version__})")
    elif given.standalone_functions:
        raise OptionError(_NO_CPP)
    elif others:  # Such as --auto-format.
        return subprocess.run([_real_stanc(script, others[0]), *words]).returncode
    elif given.info:
        print(json.dumps(_info(_checked(script, given), given.program, script), indent=2))
    else:
        _checked(script, given)
        (given.o or given.program.with_suffix(".hpp")).write_text(f'#error "{_NO_CPP}"\n')
    return 0


def build(script: Path, words: list[str]) -> int:
    given, others = _parse(words)
    if others:
        raise OptionError(f"stanbounce cannot build with {others[0]}. Leave it out of STANCFLAGS.")
    source, name = _checked(script, given), given.name or f"{given.program.stem}_model"
    # The clients often build a temporary copy, whose name would mean nothing in a message.
    shown = given.filename_in_msg or f"{name.removesuffix('_model')}.stan"
    origins = tuple((shown if file == str(given.program) else file, line) for file, line in source.origins)
    program = Program(name, asdict(replace(source, origins=origins)), given.threads, str(_folder(script)))
    write_whole(given.program.with_suffix(""), os.fsencode(launcher("execute")) + program.line())
    return 0


def _parse(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser("stanc", add_help=False, allow_abbrev=False)
    parser.add_argument(
        "program", type=absolute, nargs=None if {"--version", "--help"}.isdisjoint(words) else "?"
    )
    parser.add_argument("--o", type=Path)
    parser.add_argument("--include-paths", action="append", default=[])
    for flag in ("--name", "--filename-in-msg"):
        parser.add_argument(flag)
    for flag in ("--warn-pedantic", "--warn-uninitialized"):
        parser.add_argument(flag, action="append_const", const=flag, dest="warnings", default=[])
    for flag in ("--info", "--version", "--standalone-functions", "--threads", *_MEANINGLESS):
        parser.add_argument(flag, action="store_true")
    return parser.parse_known_args(list(filter(None, words)))


def _folder(script: Path) -> Path:
    return script.absolute().parents[1]


def _real_stanc(script: Path, flag: str) -> Path:
    os.environ["CMDSTAN"] = str(_folder(script))
    if (real := real_cmdstan()) is None:
        raise OptionError(
            f"stanc {flag} needs a real CmdStan. Install one, and run `stanbounce cmdstan` with CMDSTAN "
            "naming it."
        )
    return real / "bin" / "stanc"


def _checked(script: Path, given: argparse.Namespace) -> Source:
    from stanbounce.stan.backends.stanc import check_syntax
    from stanbounce.stan.upgrading import upgraded

    paths = [path for paths in given.include_paths for path in paths.split(",") if path]
    source = upgraded(Source.from_file(given.program, list(map(absolute, paths))), quiet=given.info)
    try:
        check_syntax(source)
    except ModelError as error:
        external = " stanbounce cannot run a function that is written in C++." * given.allow_undefined
        raise ModelError(f"{error}{external}") from None
    if given.warnings and not given.info:
        try:
            command = [_real_stanc(script, given.warnings[0]), *given.warnings, f"--o={os.devnull}"]
            subprocess.run([*command, f"--include-paths={','.join(paths)}", given.program])
        except OptionError as error:
            print(f"Warning: {error}", file=sys.stderr)
    return source


def _info(source: Source, program: Path, script: Path) -> dict[str, Any]:
    outline = Outline(source.code)
    included = list(dict.fromkeys(file for file, _ in source.origins if file != str(program)))
    if _is_stale(program.with_suffix("")):
        # cmdstanpy reuses any executable, whoever built it, unless an included file is newer.
        (mark := _folder(script) / "build-again").touch()
        included.append(str(mark))
    blocks = {"inputs": "data"} | dict(zip(OUTPUT_BLOCKS, OUTPUT_BLOCKS, strict=True))
    called = {w for i, w in enumerate(outline.words) if w.isidentifier() and outline[i + 1] == "("}
    called -= {*TYPES, *_KEYWORDS}
    densities = {
        f"{d.name}_lup{'m' if d.discrete else 'd'}f" if d.tilde else outline[d.variate.start - 2]
        for d in outline.densities
    }
    tildes = {outline[i + 1] for i in outline.find("~")}
    return {
        **{key: {d.name: _type(d) for d in outline.declarations[block]} for key, block in blocks.items()},
        "functions": sorted(called - densities - tildes - {function.name for function in outline.functions}),
        "distributions": sorted(densities),
        "included_files": included,
    }


def _is_stale(executable: Path) -> bool:
    """Whether it is the real CmdStan's, or another installation's."""
    ours = os.fsencode(launcher("execute"))
    if not executable.is_file():
        return False
    with executable.open("rb") as file:
        return file.read(len(ours)) != ours


def _type(declared: Declaration) -> dict[str, Any]:
    return {"type": list(map(_type, declared.fields)) or declared.kind, "dimensions": len(declared.sizes)}
