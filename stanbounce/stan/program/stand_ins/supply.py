"""Putting stand-ins into a program. Lines keep their numbers."""

import re
from collections import Counter
from collections.abc import Mapping

from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.stand_ins.catalogue import PREFIX, catalogue

_DIFFERENTIATED = ("transformed parameters", "model")
_VARIABLE = re.compile(r"\b\w+\b(?!\()")
_CALL = re.compile(r"\w+(?=\()")


def supply(code: str, refusals: Mapping[str, int]) -> str:
    """The program with what stanli lacks outright, and with what it has refused so many times.

    After one refusal, stanli's own form stays in the blocks that are differentiated, where speed counts.
    """
    if not any(
        word in catalogue() or f"{word}_lpdf" in catalogue() for word in set(re.findall(r"\w+", code))
    ):
        return code
    editor, used = Editor(code), []
    own = {editor[index] for index in editor.definitions()}
    for index, block in _calls(editor):
        name = editor[index] + "_lpdf" * (editor[index - 1] == "~")
        stand_in = catalogue().get(name)
        if stand_in is None or name in own:
            continue
        if stand_in.on_refusal and refusals.get(name, 0) < 1 + (block in _DIFFERENTIATED):
            continue
        editor.new[index] = PREFIX + editor[index]
        used.append(name)
        if "real" in stand_in.elementwise:
            used.append("reals")
            _wrap_arguments(editor, index + 1)
    if not used:
        return code
    # A local may not be named like one of the program's functions.
    editor.define(_VARIABLE.sub(lambda word: word[0] + "_local" * (word[0] in own), _definitions(used)))
    return editor.code()


def note_refusal(message: str, refusals: Counter[str]) -> bool:
    """Count the functions that stanli's message names and that have a stand-in in reserve. Are there any?"""
    words = set(re.findall(r"\w+", re.sub(r" \| in:.*", "", message, flags=re.DOTALL)))
    names = [
        name for name in words & catalogue().keys() if catalogue()[name].on_refusal and refusals[name] < 2
    ]
    refusals.update(names)
    return bool(names)


def _calls(editor: Editor) -> list[tuple[int, str]]:
    """Each word before a parenthesis, with the title of its block."""
    spans = {title: range(opener, editor.after(opener)) for title, opener in editor.blocks().items()}
    return [(index, title) for title, span in spans.items() for index in span if editor[index + 1] == "("]


def _wrap_arguments(editor: Editor, opener: int) -> None:
    """So that one array form serves vectors and row vectors too."""
    editor.new[opener] += f"{PREFIX}reals("
    for comma in editor.commas(opener):
        editor.new[comma] = f"), {PREFIX}reals("
    editor.new[editor.after(opener) - 1] = "))"


def _definitions(used: list[str]) -> str:
    """These stand-ins, renamed, each after those that it calls."""
    texts: dict[str, str] = {}

    def add(name: str) -> None:
        if name not in texts:
            text = " ".join(catalogue()[name].definitions)
            for callee in _CALL.findall(text):
                if callee != name and callee in catalogue():
                    add(callee)
            texts[name] = _CALL.sub(lambda call: _renamed(call[0]), text)

    for name in used:
        add(name)
    return " ".join(texts.values())


def _renamed(name: str) -> str:
    return PREFIX + name if name in catalogue() else name.removeprefix("native_")
