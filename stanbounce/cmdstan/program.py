"""An executable: a script that starts stanbounce, with the program and its includes on its last line."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from stanbounce.errors import ModelError


class Program(NamedTuple):
    name: str  # With "_model".
    source: dict[str, Any]  # The fields of a `Source`.
    threads: bool  # Whether it was built with STAN_THREADS, by which the clients decide how to call it.
    folder: str  # That built it.

    def line(self) -> bytes:
        return f"# {json.dumps(self._asdict(), default=list)}\n".encode()

    @classmethod
    def read(cls, executable: Path) -> "Program":
        try:
            return cls(**json.loads(executable.read_bytes().splitlines()[-1][2:]))
        except (ValueError, TypeError):
            raise ModelError(f"{executable} is damaged. Build it again.") from None

    def load(self, data: str, seed: int, draws: int, thin: int = 1) -> Any:
        """The `Model`, on the backend that suits so many draws."""
        from stanbounce.stan.costs import Work
        from stanbounce.stan.model import Model
        from stanbounce.stan.source import Source

        if Path(self.folder).is_dir():  # cmdstanr does not set it, and it leads to the real CmdStan.
            os.environ.setdefault("CMDSTAN", self.folder)
        code, origins, upgraded = (self.source[name] for name in ("code", "origins", "upgraded"))
        source = Source(code, tuple(map(tuple, origins)), frozenset(upgraded))
        return Model._for_one_run(source, Path(data) if data else None, "auto", seed, Work(draws, thin))
