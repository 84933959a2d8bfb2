"""Putting stand-ins into a program. Lines keep their numbers."""

from stanbounce.stan.program.editor import Editor
from stanbounce.stan.program.stand_ins.catalogue import PREFIX, catalogue
from stanbounce.stan.program.tokens import Tokens


def supply(editor: Editor) -> None:
    """Add what stanli lacks outright, and what it has refused.

    After one refusal, stanli's own form stays in the blocks that are differentiated, where speed counts.
    """
    own, used = {function.name for function in editor.functions}, []
    refused = [Tokens(refusal.partition(" | in:")[0].replace('"', " ")).words for refusal in editor.refusals]
    differentiated = {
        i for title in ("transformed parameters", "model") for i in editor.blocks.get(title, ())
    }
    for index in editor.calls(*editor.words):
        name = editor[index] + "_lpdf" * (editor[index - 1] == "~")
        if (stand_in := catalogue().get(name)) is None or name in own:
            continue
        waits = index in differentiated and not differentiated.issuperset(editor.calls(editor[index]))
        if stand_in.on_refusal and sum(name in words for words in refused) <= waits:
            continue
        editor.new[index] = PREFIX + editor[index]
        used.append(name)
        if "real" in stand_in.elementwise:  # So that one array form serves vectors and row vectors too.
            used.append("reals")
            for argument in editor.items(index + 1):
                editor.wrap(argument, f"{PREFIX}reals(", ")")
    if used:
        editor.define(_definitions(used, own))


def _definitions(used: list[str], own: set[str]) -> str:
    """These stand-ins and those that they call, renamed. No local may be named like one of `own`."""
    texts: dict[str, str] = {}
    for name in used:
        if name not in texts:
            editor = Editor(" ".join(catalogue()[name].definitions))
            for i, word in enumerate(editor.words):
                if editor[i + 1] != "(":
                    editor.new[i] += "_local" * (word in own)
                elif word in catalogue():
                    editor.new[i] = PREFIX + word
                    used.append(word)
                else:
                    editor.new[i] = word.removeprefix("native_")
            texts[name] = editor.edited()
    return " ".join(reversed(texts.values()))
