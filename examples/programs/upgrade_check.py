"""Check the upgrade of removed syntax against stanc 2.32, the last compiler that reads it.

python examples/programs/upgrade_check.py path/to/stanc FOLDER...

For each program that this stanc accepts, today's compiler must accept the upgrade, and stanc must print the
same canonical form for it as for the original. The wheel of httpstan 4.10.1 holds such a stanc.
"""

import argparse
import difflib
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from stanbounce import ModelError
from stanbounce.stan.backends.stanc import syntax_error
from stanbounce.stan.program.removed_syntax import new_keywords
from stanbounce.stan.program.tokens import Tokens
from stanbounce.stan.source import Source
from stanbounce.stan.upgrading import upgraded


def canonical(stanc, code):
    """The tokens of stanc's own upgrade, or None if it refuses the program."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "program.stan"
        path.write_text(code, encoding="utf-8")
        command = [stanc, "--auto-format", "--canonicalize=deprecations,parentheses", path]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", check=False)
    return None if done.returncode else Tokens(done.stdout).words


def check(stanc, source):
    ours = upgraded(source, quiet=True)
    error = syntax_error(ours.code)
    if ours.code == source.code and not error:
        return "current", ""
    expected = canonical(stanc, source.code)
    if expected is None:
        return "invalid for stanc", ""
    if error:
        return "FAILED", ours.explain_syntax(error)
    renamed = {f"{name}_": name for name in new_keywords(source.code)}  # stanc 2.32 still allows them.
    found = [renamed.get(word, word) for word in canonical(stanc, ours.code) or []]
    if found != expected:
        return "DIFFERENT", " ".join(difflib.unified_diff(expected, found, n=3, lineterm=""))
    return "upgraded alike", ""


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("stanc", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    given = parser.parse_args()
    counts, seen = Counter(), set()
    for path in (path for folder in given.folders for path in sorted(folder.rglob("*.stan"))):
        try:
            source = Source.from_file(path)
        except ModelError:
            counts["unreadable"] += 1
            continue
        if source.code not in seen:
            seen.add(source.code)
            outcome, detail = check(given.stanc.absolute(), source)
            counts[outcome] += 1
            if detail:
                print(f"{outcome}: {path}\n{detail}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.most_common()))
    sys.exit(int(counts["FAILED"] + counts["DIFFERENT"] > 0))


if __name__ == "__main__":
    main()
