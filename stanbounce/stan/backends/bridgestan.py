"""BridgeStan's C interface, which both backends offer.

It is bound here rather than through `bridgestan.StanModel`, which cannot load a library older than itself and
takes longer to set up than a small model does.
"""

import ctypes
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from ctypes import POINTER, byref, c_bool, c_char_p, c_int, c_uint, c_void_p
from io import StringIO
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanbounce.errors import ModelError
from stanbounce.stan.backends.switches import Switches, switched

TRANSFORMED_DATA_SEED = 1234  # BridgeStan's default, for a model until it or its run has a seed.

Floats = NDArray[np.float64]
_Message = POINTER(c_void_p)
_PrintCallback = ctypes.CFUNCTYPE(None, c_void_p, c_int)
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # The result, and then the arguments.
    "model_construct": (c_void_p, c_char_p, c_uint, _Message),
    "model_destruct": (None, c_void_p),
    "free_error_msg": (None, c_void_p),
    "set_print_callback": (c_int, _PrintCallback, _Message),
    "name": (c_char_p, c_void_p),
    "model_info": (c_char_p, c_void_p),
    "param_names": (c_char_p, c_void_p, c_bool, c_bool),
    "param_num": (c_int, c_void_p, c_bool, c_bool),
    "param_unc_names": (c_char_p, c_void_p),
    "param_unc_num": (c_int, c_void_p),
    "param_constrain": (c_int, c_void_p, c_bool, c_bool, c_void_p, c_void_p, c_void_p, _Message),
    "param_unconstrain": (c_int, c_void_p, c_void_p, c_void_p, _Message),
    "param_unconstrain_json": (c_int, c_void_p, c_char_p, c_void_p, _Message),
    "log_density": (c_int, c_void_p, c_bool, c_bool, c_void_p, c_void_p, _Message),
    "log_density_gradient": (c_int, c_void_p, c_bool, c_bool, c_void_p, c_void_p, c_void_p, _Message),
    "rng_construct": (c_void_p, c_uint, _Message),
    "rng_destruct": (None, c_void_p),
}


class StanError(Exception):
    """Stan's own message. Whoever catches it knows which of the user's inputs to blame."""


class _Printing(threading.local):
    captured: StringIO | None = None


_printing = _Printing()


@_PrintCallback
def _print(text: int, length: int) -> None:
    printed = ctypes.string_at(text, length).decode(errors="replace")
    if _printing.captured is not None:
        _printing.captured.write(printed)
    else:
        show(printed)


def show(printed: str) -> None:
    """Pass on what a program printed. A closed standard error must not end a run."""
    with suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(printed)


@contextmanager
def captured_prints(into: StringIO | None = None) -> Iterator[StringIO]:
    """Collect what models print on this thread, instead of showing it."""
    outer, _printing.captured = _printing.captured, StringIO() if into is None else into
    try:
        yield _printing.captured
    finally:
        _printing.captured = outer


def address_of(function: Any) -> int:
    return ctypes.cast(function, c_void_p).value or 0


class NativeLock:
    """One of CPython's own locks, which compiled code can take too, by address and without the GIL."""

    def __init__(self) -> None:
        self.lock = ctypes.CFUNCTYPE(c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))()
        self.acquire = address_of(ctypes.pythonapi.PyThread_acquire_lock)
        self.release = address_of(ctypes.pythonapi.PyThread_release_lock)

    def __enter__(self) -> None:
        ctypes.CFUNCTYPE(c_int, c_void_p, c_int)(self.acquire)(self.lock, 1)

    def __exit__(self, *_: object) -> None:
        ctypes.CFUNCTYPE(None, c_void_p)(self.release)(self.lock)


class Library:
    """One loaded shared library. `open_library` makes sure that there is one object for each."""

    def __init__(self, path: str) -> None:
        self.path = path
        try:
            shared = ctypes.CDLL(path)
            self.call = {name: shared[f"bs_{name}"] for name in _SIGNATURES}
        except OSError as cause:
            raise ModelError(f"Cannot load {path} as a library built by BridgeStan: {cause}") from None
        except AttributeError as cause:
            raise ModelError(f"{path} was not built by BridgeStan 2.7 or later: {cause}") from None
        for name, (result, *arguments) in _SIGNATURES.items():
            self.call[name].restype, self.call[name].argtypes = result, arguments
        self.addresses = {name: address_of(call) for name, call in self.call.items()}
        self.threaded = False  # Until a model says so.
        self.lock = NativeLock()
        self.with_tape: Callable[[], AbstractContextManager[object]] = nullcontext
        self._users: weakref.WeakSet[Any] = weakref.WeakSet()
        self._joining = threading.Lock()

    def exclusive(self) -> AbstractContextManager[object]:
        """Held around every call that computes: without threads, all models share one autodiff tape."""
        return self.with_tape() if self.threaded else self.lock

    def route_prints(self, user: object) -> None:
        """Send `print` to standard error while `user` lives.

        Any `bridgestan.StanModel` takes the library's one callback for itself, so it has to be claimed again.
        That frees the stream in use, so it waits until no other user can be printing.
        """
        with self._joining:
            if not self._users:
                self.call["set_print_callback"](_print, None)
            self._users.add(user)

    def take_message(self, message: int | None) -> str:
        """Read an error message and free it."""
        if not message:
            return "Stan gave no reason."
        text = ctypes.string_at(message)
        self.call["free_error_msg"](message)
        return text.decode(errors="replace").strip()


_libraries: dict[str, Library] = {}
_opening = threading.Lock()


def open_library(path: str) -> Library:
    with _opening:
        if path not in _libraries:
            _libraries[path] = Library(path)
        return _libraries[path]


class Instance:
    """A program bound to its data. One thread uses it at a time."""

    def __init__(self, build: "Build", data: str, seed: int) -> None:
        self.library = library = build.library
        message, started = c_void_p(), time.thread_time()
        with captured_prints() as printed, build.binding():
            library.route_prints(printed)
            self.pointer: int = library.call["model_construct"](data.encode(), seed, byref(message))
        self.printed, self.bind_seconds = printed.getvalue(), time.thread_time() - started
        if not self.pointer:
            error = StanError(library.take_message(message.value))
            error.add_note(self.printed)
            raise error
        weakref.finalize(self, library.call["model_destruct"], self.pointer).atexit = False
        library.threaded = "STAN_THREADS=true" in self.text("model_info")
        self.dimension: int = library.call["param_unc_num"](self.pointer)
        self.n_parameters: int = library.call["param_num"](self.pointer, False, False)

    def text(self, function: str, *flags: bool) -> str:
        return self.library.call[function](self.pointer, *flags).decode(errors="replace")

    def names(self, function: str, *flags: bool) -> list[str]:
        text = self.text(function, *flags)
        return text.split(",") if text else []

    def constrain(self, point: Floats) -> Floats:
        """The parameters' columns at an unconstrained point."""
        point, values = np.ascontiguousarray(point, float), np.empty(self.n_parameters)
        self._check("param_constrain", False, False, point.ctypes.data, values.ctypes.data, None)
        return values

    def density(
        self, point: Floats, quiet: bool = False, propto: bool = True, jacobian: bool = True
    ) -> tuple[float, Floats]:
        """The log density and its gradient, where compiling would not pay. Only C++ can unset the flags."""
        point, out = np.ascontiguousarray(point, float), np.empty(self.dimension + 1)
        address = out.ctypes.data
        arguments = propto, jacobian, point.ctypes.data, address, address + out.itemsize
        self._check("log_density_gradient", *arguments, quiet=quiet)
        return float(out[0]), out[1:]

    def unconstrain(self, parameters_json: str) -> Floats:
        point = np.empty(self.dimension)
        self._check("param_unconstrain_json", parameters_json.encode(), point.ctypes.data)
        return point

    def generate(self, point: Floats, seed: int = 1) -> Floats:
        """All outputs at an unconstrained point."""
        call = self.library.call
        point, values = np.ascontiguousarray(point), np.empty(call["param_num"](self.pointer, True, True))
        rng = call["rng_construct"](seed, None)
        try:
            self._check("param_constrain", True, True, point.ctypes.data, values.ctypes.data, rng)
        finally:
            call["rng_destruct"](rng)
        return values

    def _check(self, function: str, *arguments: Any, quiet: bool = True) -> None:
        message = c_void_p()
        with captured_prints() as printed, self.library.exclusive():
            self.library.route_prints(printed)
            failed = self.library.call[function](self.pointer, *arguments, byref(message))
        if not quiet:
            show(printed.getvalue())
        if failed:
            raise StanError(self.library.take_message(message.value))


class Build(NamedTuple):
    """A compiled program, not yet bound to data."""

    library: Library
    manifest: str = ""  # A member of the data's JSON object that only the library reads.
    code: str = ""  # The text that stanli was given, where it is known.
    switches: Switches = ()  # Of stanli's optimiser.
    fast: str = ""  # The translation for stanli's fast mode, where that was checked.

    def payload(self, data_json: str) -> str:
        if not self.manifest:
            return data_json
        return "{" + self.manifest + ("}" if data_json == "{}" else "," + data_json[1:])

    def bind(self, data_json: str, seed: int = TRANSFORMED_DATA_SEED) -> Instance:
        return Instance(self, self.payload(data_json), seed)

    @contextmanager
    def binding(self) -> Iterator[None]:
        """Held around every call that makes a model of this program."""
        with self.library.exclusive(), switched(self.switches):
            yield
