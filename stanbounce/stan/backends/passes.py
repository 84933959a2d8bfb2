"""Turning off passes of stanli's optimiser, which it reads from the environment as it binds a model."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

Passes = tuple[str, ...]


class _Environment:
    """There is one for the whole process, so only threads that want the same passes may bind at once."""

    def __init__(self) -> None:
        self._turn = threading.Condition()
        self._users = 0
        self._off: Passes = ()
        self._added: list[str] = []

    def enter(self, passes: Passes) -> None:
        with self._turn:
            self._turn.wait_for(lambda: not self._users or self._off == passes)
            if not self._users:
                variables = (f"STANLI_NO_{name}" for name in passes)
                self._off, self._added = passes, [name for name in variables if name not in os.environ]
                os.environ.update(dict.fromkeys(self._added, "1"))
            self._users += 1

    def leave(self) -> None:
        with self._turn:
            self._users -= 1
            if not self._users:
                for name in self._added:
                    os.environ.pop(name, None)
                self._turn.notify_all()


_environment = _Environment()


@contextmanager
def without(passes: Passes) -> Iterator[None]:
    """Held around every binding. Inside it, do not wait for a binding of another program."""
    _environment.enter(passes)
    try:
        yield
    finally:
        _environment.leave()
