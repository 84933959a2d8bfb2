"""Telling a rejection from an error that must stop the run.

Stan rejects a point on `std::domain_error` and stops on any other exception, but BridgeStan passes on only
the message. So a message is matched first against the program's own `reject` and `fatal_error` statements,
whose text may say anything, and then against the wording of Stan's index and size checks.
"""

import re
from typing import NamedTuple

from stanbounce.stan.program.local_names import as_written
from stanbounce.stan.program.reader import Outline
from stanbounce.stan.program.refused_forms import FATAL_MARK
from stanbounce.stan.source import Source

_WRAPPING = re.compile(r"^(?:\w+\(\) failed with (?:unknown )?exception:? ?)?(?:Exception: )*")
_LOCATION = re.compile(r" ?\(in '[^\n]*?', line (\d+)")
_PRINTED_VALUE = r"[-+\d.,()\[\]\seinfa]*"
_NAN_WORDING = re.compile(r" is -?nan\b")
_VALUE_WORDING = re.compile(r"Error in function |, but must be ")
_LIBRARY_WORDING = re.compile(
    r"^(?:stanli [\w ]+: )?[\w:<>]+(?:\(|: )|check: |must be|is not|Error in function|by zero|failed|exceeded"
)
_FATAL_WORDING = re.compile(
    r"""out\ of\ (?:the\ declared\ )?(?:range|bounds) | \d\ is\ outside | cannot\ be\ indexed
    | bounds\ invalid
    | must\ match | do(?:es)?\ not\ match | mismatch | disagree | incompatible | inconsistent
    | same\ (?:size|length|shape|dimension) | (?:sizes|lengths)\ differ | differ\ in\ size
    | different\ (?:sizes|lengths) | has\ (?:size|dimension)\ = | (?:non-zero|positive)\ (?:size|length)
    | negative\ (?:dimension|size|extent) | dimension\ size | a\ square\ matrix
    | bad_alloc | bad_array_new_length | \[origin: | unsupported | not\ supported
    | ^(?:structured|register-program|dynamic|invalid)\b""",
    re.VERBOSE,
)


class _Statement(NamedTuple):
    text: re.Pattern[str]
    lines: range


class Classifier:
    """Reads the error messages of one program."""

    def __init__(self, outline: Outline | None, source: Source | None) -> None:
        """`source` is given if the line numbers in messages are those of its code."""
        self._source = source
        self._rejects = _statements(outline, "reject")
        self._fatal_errors = _statements(outline, "fatal_error")

    def is_fatal(self, message: str) -> bool:
        text = _WRAPPING.sub("", message)
        location = _LOCATION.search(text)  # The first is the innermost.
        text = text[: location.start() if location else None].strip()
        line = int(location[1]) if location else 0
        for statements, fatal in ((self._fatal_errors, True), (self._rejects, False)):
            if any((not self._source or line in s.lines) and s.text.fullmatch(text) for s in statements):
                return fatal
        if FATAL_MARK in text:
            return True
        # What is left with no location, and is not worded like Stan's library, is a fault inside stanli.
        unknown = self._source is not None and not location and not _LIBRARY_WORDING.search(text)
        return unknown or is_index_or_size_error(text)

    def is_undefined(self, message: str) -> bool:
        """Whether a function was given NaN. The program's own `reject` is deliberate, whatever it prints."""
        if not _NAN_WORDING.search(message):
            return False
        text = _LOCATION.split(_WRAPPING.sub("", message))[0].strip()
        return not any(statement.text.fullmatch(text) for statement in self._rejects)

    def tidy(self, message: str) -> str:
        """The message without BridgeStan's wrapping, pointing at the user's files."""
        text = _WRAPPING.sub("", as_written(message)).removeprefix(FATAL_MARK)
        text = re.sub(r"^stanli [\w ]+: |^(?:structured|register-program) ", "", text)
        return self._source.relocate(text) if self._source else text


def is_index_or_size_error(text: str) -> bool:
    return not _VALUE_WORDING.search(text) and _FATAL_WORDING.search(text) is not None


def has_location(message: str) -> bool:
    return _LOCATION.search(message) is not None


def _statements(outline: Outline | None, function: str) -> list[_Statement]:
    if outline is None:
        return []
    return [
        _Statement(
            _pattern([outline.text(argument) for argument in outline.items(call + 1)]),
            range(outline.line(call), outline.line(outline.after(call + 1)) + 1),
        )
        for call in outline.calls(function)
    ]


def _pattern(arguments: list[str]) -> re.Pattern[str]:
    """Matches what a statement prints. Spaces and escapes are loose, since backends differ on them."""
    parts: list[str] = []
    for argument in arguments:
        if argument.startswith('"'):
            pieces = re.findall(r"(\s+)|(\\.?|[^ -~]+)|(.)", argument[1:-1])
            parts += [r"\s*" if space else ".*" if odd else re.escape(plain) for space, odd, plain in pieces]
        else:
            # Neighbouring values and separators merge, so that matching never has many splits to try.
            while parts and (parts[-1] in (_PRINTED_VALUE, r"\s*", ",")):
                parts.pop()
            parts.append(_PRINTED_VALUE)
    return re.compile("".join(parts), re.DOTALL)
