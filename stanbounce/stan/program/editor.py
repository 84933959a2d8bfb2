"""Editing a program token by token, with its comments and line breaks left where they are."""

from collections.abc import Callable
from typing import NamedTuple

from stanbounce.stan.program.reader import Outline


class Setting(NamedTuple):
    """What an edit may know beside the text."""

    compiles: Callable[[str], bool]
    refusals: tuple[str, ...] = ()  # What stanli said of earlier versions of the program.
    unoptimised: bool = False  # Whether stanc's optimiser will be left out.


class Editor(Outline):
    """`editor[i]` is a token as it was written, and `editor.new[i]` is what will stand in its place."""

    def __init__(self, code: str, setting: Setting | None = None) -> None:
        super().__init__(code)
        self.new = list(self.words)
        self._compiles, self.refusals, self.unoptimised = setting or Setting(bool)

    def accepts(self, statement: range, probe: str) -> bool:
        """Whether Stan's compiler accepts `probe` just before a statement. That is how types are learnt."""
        copy = Editor(self.code)
        copy.surround(statement, f"{{ {probe} }}")
        return self._compiles(copy.edited())

    def edited(self) -> str:
        return "".join(gap + word for gap, word in zip(self.gaps, [*self.new, ""], strict=True))

    def text(self, span: range) -> str:
        """With its edits, on one line and without comments."""
        return "".join(" " * bool(self.gaps[index]) + self.new[index] for index in span).strip()

    def define(self, functions: str) -> None:
        """Put these, which must be on one line, ahead of the program's own functions."""
        if self[0] == "functions":
            self.new[1] += functions
        else:
            rest = self.gaps[0] if self.gaps[0].startswith("functions {") else "functions {} " + self.gaps[0]
            self.gaps[0] = rest.replace("{", "{" + functions, 1)

    def wrap(self, span: range, before: str = "", after: str = "") -> None:
        self.new[span.start] = before + self.new[span.start]
        self.new[span[-1]] += after

    def surround(self, statement: range, before: str = "", after: str = "") -> None:
        """Put other statements beside one, in braces if it is the whole body of a loop or a branch."""
        opening, closing = ("", "") if self[statement.start - 1] in (";", "{", "}") else ("{", "}")
        self.wrap(statement, opening + before, after + closing)

    def cut(self, span: range) -> str:
        """Remove these tokens, and return their text."""
        text = self.text(span)
        for index in span:
            self.new[index] = ""
            follows_keyword = index == span.start and self[index - 1] == "else"
            if self.gaps[index].isspace() and "\n" not in self.gaps[index] and not follows_keyword:
                self.gaps[index] = ""
        if self[span.stop].isidentifier() and not self.gaps[span.stop]:
            self.gaps[span.stop] = " "
        return text
