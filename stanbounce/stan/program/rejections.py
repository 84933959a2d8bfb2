"""Small edits that let stanli run more programs, and say where they fail. Lines keep their numbers."""

from stanbounce.stan.program.editor import Editor

FATAL_MARK = "fatal_error: "


def locate_rejections(editor: Editor) -> None:
    """stanli's messages have no location, and it refuses `fatal_error`, which a marked `reject` replaces."""
    for call in editor.calls("reject", "fatal_error"):
        editor.new[editor.after(call + 1) - 1] = f", \" (in 'program', line {editor.line(call)})\")"
        if editor[call] == "fatal_error":
            editor.new[call : call + 2] = "reject", f'("{FATAL_MARK}", '
