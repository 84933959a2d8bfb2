"""Stan's compiler, as stanli carries it. It runs in the sandbox."""

import base64
import re
from functools import lru_cache

from stanbounce.errors import ModelError
from stanbounce.stan.backends import sandbox
from stanbounce.stan.backends.sandbox import RefusedError
from stanbounce.stan.program.editor import Editor, Setting
from stanbounce.stan.source import Source

_SECONDS = 120
# stanli has no switch for stanc's optimiser, but leaves it out if a function is this deep and long. The
# optimiser would remove the mark.
_MARK = "stanbounce unoptimised"
_BALLAST = f'void stanbounce_ballast() {{ if (0) print("{_MARK}"); {"if (1) " * 90}{{ {"return;" * 200} }} }}'


def check_syntax(source: Source) -> None:
    if error := syntax_error(source.code):
        raise ModelError(source.explain_syntax(error))


def syntax_error(code: str) -> str | None:
    """What Stan's compiler finds wrong with a program. What stanli lacks is not wrong."""
    try:
        translate(code)
    except RefusedError as refusal:
        if re.search(r"(?:Syntax|Semantic) error", str(refusal)):
            return str(refusal)
    return None


SETTING = Setting(lambda code: not syntax_error(code))


@lru_cache(maxsize=32)
def translate(code: str, fast_math: bool = False) -> str:
    """To stanc's intermediate representation, through its optimiser."""
    return sandbox.call(_translate, code or " ", fast_math)


def translate_unoptimised(code: str) -> str:
    editor = Editor(code)
    editor.define(_BALLAST)
    if _MARK.encode() not in contents(translated := translate(editor.edited())):
        raise RefusedError("this version of stanli optimises every program")
    return translated


def contents(translated: str) -> bytes:
    """Bytes in which a translation's names and strings can be found."""
    return base64.b64decode(translated.partition(":")[2])


def _translate(code: str, fast_math: bool) -> str:
    import stanli

    try:
        with sandbox.limit(_SECONDS):
            return stanli.stan_to_mir(code, fast_math=fast_math)
    except (RuntimeError, UnicodeError) as cause:
        # The compiler cuts its messages at a byte count, which can fall inside a character.
        cut = isinstance(cause, UnicodeDecodeError) and cause.object.decode(errors="replace")
        raise RefusedError(cut or str(cause)) from None
