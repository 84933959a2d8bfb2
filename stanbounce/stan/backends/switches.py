"""Turning off parts of stanli's optimiser, which it reads from the environment as it binds a model."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

Switches = tuple[str, ...]  # Each is NAME=value.

FUSING: Switches = ("STANLI_NO_PARTITION=1", "STANLI_NO_REROLL=1")
EVERYTHING: Switches = (
    *FUSING,
    *(f"STANLI_NO_{name}=1" for name in ("CONSTFOLD", "COPY_PROP", "CSE", "FILL_SINK", "INPLACE", "ISLAND")),
    *("STANLI_NO_NATIVE_ADJ=1", "STANLI_REGION_MAP=0", "STANLI_STRUCTURED_LOOPS=0"),
)

_turn = threading.Condition()
_users: list[Switches] = []
_earlier: dict[str, str] = {}


@contextmanager
def switched(switches: Switches) -> Iterator[None]:
    """Held around every binding. Inside it, do not wait for a binding of another program.

    The process has one environment, so only threads that want the same switches may bind at once.
    """
    values = dict(switch.split("=") for switch in switches)
    with _turn:
        _turn.wait_for(lambda: not _users or _users[0] == switches)
        if not _users:
            _earlier.update({name: os.environ[name] for name in values if name in os.environ})
            os.environ.update(values)
        _users.append(switches)
    try:
        yield
    finally:
        with _turn:
            _users.pop()
            if not _users:
                for name in values:
                    del os.environ[name]
                os.environ.update(_earlier)
                _earlier.clear()
                _turn.notify_all()
