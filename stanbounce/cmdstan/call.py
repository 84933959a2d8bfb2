"""One call of an executable: its chains, their files, and what it tells the client."""

import json
import os
import re
import secrets
import sys
from collections.abc import Iterable, Mapping
from copy import copy
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from stanbounce import __version__
from stanbounce.cmdstan import VERSION
from stanbounce.cmdstan.arguments import Arguments
from stanbounce.cmdstan.program import Program
from stanbounce.errors import OptionError

# cmdstanpy logs only the lines that begin with "Er" or "Ex".
WARNING = "Examine this warning from stanbounce: "
_MAKERS = {"stanc_version": f"stanc3 v{'.'.join(VERSION.values())}", "stanbounce_version": __version__}
_IN_THE_CLIENTS_WORDS = {
    "target_accept": "adapt_delta",
    r": target_ess=\d+ takes enough": "",
    "(surrogate|integrator)='\\w+'": r"\g<0> in stanbounce's own interface",
}


class Call:
    def __init__(self, program: Program, arguments: Arguments) -> None:
        self.program, self.arguments = program, arguments
        self.seed = arguments["seed"] = secrets.randbits(31) if arguments["seed"] < 0 else arguments["seed"]
        if arguments["sig_figs"] < 0:
            arguments["sig_figs"] = 8
        if "engine" in arguments:  # Whichever was asked for, the files name the one that ran.
            arguments["engine"] = "bouncy"
        if "num_threads" not in arguments.given and program.threads:
            named = os.environ.get("STAN_NUM_THREADS", "")
            arguments["num_threads"] = int(named) if re.fullmatch(r"-1|\d+", named) else 1
        self.threads = arguments["num_threads"] if arguments["num_threads"] > 0 else os.cpu_count() or 1
        self.ids = range(arguments["id"], arguments["id"] + arguments.get("num_chains", 1))
        self.outputs = dict(zip(self.ids, self.for_each("output.file", self.ids), strict=True))
        self.began = datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S UTC")

    def for_each(self, name: str, ids: range) -> list[Path]:
        """The file of each chain: one from a list, or with its id added."""
        text = self.arguments[name]
        if len(ids) == 1:
            return [Path(text)]
        if "," not in text:
            return [numbered(Path(text), number) for number in ids]
        if len(paths := text.split(",")) != len(ids):
            raise OptionError(f"{name.replace('.', ' ')} lists {len(paths)} files for {len(ids)} chains.")
        return list(map(Path, paths))

    def inits(self, ids: range) -> float | list[Path]:
        """A radius, or the file of each chain. Without numbered files, all take the one that is named."""
        try:
            return float(text := self.arguments["init"])
        except ValueError:
            paths = self.for_each("init", ids)
            return paths if "," in text or paths[0].exists() else [Path(text)] * len(ids)

    def load(self, draws: int, thin: int = 1) -> Any:
        return self.program.load(self.arguments["data.file"], self.seed, draws, thin)

    def begin(self) -> None:
        """Echo the arguments, and start each file with them, so that a wrong path is known at once."""
        say(*self.arguments.lines(), "")  # cmdstanr shows what follows the empty line.
        for number, path in self.outputs.items():
            own = copy(self.arguments)
            own["id"] = number
            lines = [f"stan_version_{part} = {value}" for part, value in VERSION.items()]
            lines += [f"model = {self.program.name}", f"start_datetime = {self.began}", *own.lines()]
            lines += [f"{name} = {value}" for name, value in _MAKERS.items()]
            path.write_bytes(os.fsencode(comments(lines)))
            if own["save_cmdstan_config"] and number == self.ids[0]:
                config = {f"stan_{part}_version": value for part, value in VERSION.items()}
                config |= {"model_name": self.program.name, "start_datetime": self.began}
                write_json(beside(path, "config"), config | own.nested() | _MAKERS)

    def append(self, text: str, number: int | None = None) -> None:
        with self.outputs[self.ids[0] if number is None else number].open("a", encoding="utf-8") as file:
            file.write(text)

    def warn(self, sentences: Iterable[str], number: int | None = None) -> None:
        """On the console, and at the end of the file."""
        for sentence in sentences:
            say(line := WARNING + in_clients_words(sentence))
            self.append(comments([line]), number)


def in_clients_words(sentence: str) -> str:
    for pattern, theirs in _IN_THE_CLIENTS_WORDS.items():
        sentence = re.sub(pattern, theirs, sentence)
    return " ".join(sentence.split())


def say(*lines: str) -> None:
    sys.stdout.write("".join(f"{line}\n" for line in lines))
    sys.stdout.flush()


def comments(lines: Iterable[str]) -> str:
    return "".join(f"# {line}\n" for line in lines)


def elapsed(seconds: Mapping[str, float]) -> list[str]:
    heads = [" Elapsed Time:", *[" " * 14] * (len(seconds) - 1)]
    lines = [
        f"{head} {seconds[phase]:.3f} seconds ({phase})" for head, phase in zip(heads, seconds, strict=True)
    ]
    return ["", *lines, ""]


def numbered(path: Path, number: int) -> Path:
    return path.parent / f"{path.stem}_{number}{path.suffix}"


def beside(path: Path, kind: str) -> Path:
    return path.parent / f"{path.stem}_{kind}.json"


def write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(value, indent=2) + "\n")
