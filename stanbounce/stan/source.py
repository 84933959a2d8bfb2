"""A program's text with its includes expanded, and the way back from its lines to the user's files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from stanbounce.errors import ModelError
from stanbounce.stan.file_text import absolute, read_text
from stanbounce.stan.program.tokens import LEXER

MAX_PROGRAM_BYTES = 16 * 2**20
MAX_PROGRAM_NESTING = 200
MAX_INCLUDES = 1000
MAX_INCLUDE_DEPTH = 50

_LOCATION = re.compile(r"'[^'\n]*', line (\d+)(, column \d+)?(?: to (?:line \d+, )?column \d+)?")
_EXCERPT = re.compile(r"\n *-{10,}\n.*?\n *-{10,}\n+", re.DOTALL)

_Line = tuple[str, str, int]  # text, file, line number


@dataclass(frozen=True)
class Source:
    """One self-contained program."""

    code: str
    origins: tuple[tuple[str, int], ...]  # The file and line that each line of `code` came from.
    upgraded: frozenset[int] = frozenset()  # The lines, from 1, that differ from the user's.

    @classmethod
    def from_file(cls, path: Path, include_paths: Sequence[Path] = ()) -> "Source":
        return cls._from_lines(_Expander([*include_paths, path.parent]).expand(path, ()))

    @classmethod
    def from_code(cls, code: str, name: str) -> "Source":
        if len(code) > MAX_PROGRAM_BYTES:
            raise ModelError(f"The program is larger than the limit of {MAX_PROGRAM_BYTES // 2**20} MiB.")
        return cls._from_lines(_numbered(code, f"{name}.stan", 1))

    @classmethod
    def _from_lines(cls, lines: list[_Line]) -> "Source":
        return cls("\n".join(line[0] for line in lines), tuple(line[1:] for line in lines))

    def place(self, line: int) -> str:
        """The user's name for a line of `code`, counted from 1."""
        file, number = self.origins[min(max(line, 1), len(self.origins)) - 1]
        return f"'{file}', line {number}"

    def relocate(self, message: str) -> str:
        """Stan's message, with each location pointing at the user's file."""

        def located(found: re.Match[str]) -> str:
            line = int(found[1])
            return self.place(line) + ("" if line in self.upgraded else found[2] or "")

        return _LOCATION.sub(located, message).strip()

    def explain_syntax(self, message: str) -> str:
        """The compiler's message, with the true location and the one line that is wrong."""
        found = _LOCATION.search(message)
        lines = self.code.split("\n")
        if found is None or not 1 <= int(found[1]) <= len(lines):
            return self.relocate(message)
        column = int(found[2].split()[-1]) if found[2] else 0
        start = max(0, column - 80)
        shown = lines[int(found[1]) - 1].replace("\t", " ")[start : column + 80]
        excerpt = f"\n    {shown}\n    {' ' * (column - start)}^\n"
        return _EXCERPT.sub(lambda _: excerpt, self.relocate(message), count=1)


def _numbered(text: str, file: str, first: int) -> list[_Line]:
    return [(line, file, number) for number, line in enumerate(text.split("\n"), first)]


class _Expander:
    """Replaces each `#include` by its file, within limits on the total."""

    def __init__(self, roots: list[Path]) -> None:
        self.roots = roots
        self.files = 0
        self.size = 0

    def expand(self, path: Path, parents: tuple[Path, ...]) -> list[_Line]:
        text = read_text(path, MAX_PROGRAM_BYTES, ModelError)
        self.files += 1
        self.size += len(text)
        if self.size > MAX_PROGRAM_BYTES or self.files > MAX_INCLUDES or len(parents) > MAX_INCLUDE_DEPTH:
            raise ModelError(
                f"With {path}, the program passes a limit: {MAX_PROGRAM_BYTES // 2**20} MiB, "
                f"{MAX_INCLUDES} includes, or includes {MAX_INCLUDE_DEPTH} deep."
            )
        lines: list[_Line] = []
        position, number = 0, 1
        for found in LEXER.finditer(text):
            if found.lastgroup in (None, "comment"):
                continue
            lines += _numbered(text[position : found.start()], str(path), number)
            number += text.count("\n", position, found.end())
            position = found.end()
            included = self._find(found[found.lastgroup], path, number)
            if included.resolve() in (*parents, path.resolve()):
                raise ModelError(f"'{path}', line {number}: {included} includes itself.")
            lines += self.expand(included, (*parents, path.resolve()))
        return lines + _numbered(text[position:], str(path), number)

    def _find(self, name: str, includer: Path, line: int) -> Path:
        """Look beside the main program, as Stan's interfaces do, and then beside the including file."""
        folders = dict.fromkeys([*self.roots, includer.parent, includer.resolve().parent])
        for folder in folders:
            for spelling in (name, name.lstrip("/"), name.replace("\\", "/")):
                try:
                    if (folder / spelling).is_file():
                        return folder / spelling if ".." in spelling else absolute(folder / spelling)
                except OSError:
                    continue
        raise ModelError(
            f"'{includer}', line {line}: the included file {name!r} was not found in "
            f"{' or '.join(map(str, folders))}."
        )
