"""Stan's autodiff tape, on threads that have none.

Multivariate densities, solvers and more use a tape that stanli keeps in a thread-local pointer, and crash
where that is null. Only the thread that loaded the library has a tape for good. BridgeStan's density and
outputs install one for the length of a call. Nothing else does: not binding data, and not stanli's own
interface. stanli has no call that would, so this watches where BridgeStan's density puts its tape, and does
the same. That takes the GNU C library. Elsewhere `find_tapes` gives None, and callers keep to BridgeStan.
"""

import ctypes
import struct
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from io import StringIO
from pathlib import Path

import numpy as np

from stanbounce.stan.backends.bridgestan import Build, captured_prints
from stanbounce.stan.backends.pool import Pool

# It prints from inside the density, which is the only time that its tape can be seen.
DONOR = 'parameters { real x; } model { print("."); x ~ std_normal(); }'
_RTLD_DI_TLS_MODID, _PT_TLS, _WORD = 9, 7, 8
_donors: list[object] = []  # They own the tapes.


class Tapes:
    """`locate(index)` is the address of the calling thread's pointer, and `pool` has tapes to put there."""

    def __init__(self, donor: Build) -> None:
        system, module = ctypes.CDLL(None), ctypes.c_size_t()
        handle = ctypes.c_void_p(ctypes.CDLL(donor.library.path)._handle)
        if system.dlinfo(handle, _RTLD_DI_TLS_MODID, ctypes.byref(module)) or not module.value:
            raise LookupError
        self.locate = system["__tls_get_addr"]
        self.locate.restype, self.locate.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
        self.index = np.array([module.value, 0], np.uint64)  # The library, and an offset in its storage.
        self._index_address, self._donor = self.index.ctypes.data, donor
        self._size = _thread_storage_bytes(donor.library.path) // _WORD
        self.index[1] = _WORD * _on_a_new_thread(self._find_pointer)
        self.pool = Pool(self._new_tape, self._new_tape())

    def installed(self) -> AbstractContextManager[object]:
        """Within this, the calling thread has a tape."""
        pointer = ctypes.c_int64.from_address(self.locate(self._index_address))
        return nullcontext() if pointer.value else self._lent(pointer)

    @contextmanager
    def _lent(self, pointer: ctypes.c_int64) -> Iterator[None]:
        with self.pool.borrow() as pointer.value:
            try:
                yield
            finally:
                pointer.value = 0

    def _words(self, count: int) -> "ctypes.Array[ctypes.c_int64]":
        return (ctypes.c_int64 * count).from_address(self.locate(self._index_address))

    def _during_a_density(self, count: int) -> list[int]:
        """The thread's words while a new donor is evaluated. It is never used again, so its tape is free."""
        donor, words, seen = self._donor.bind("{}"), self._words(count), []
        _donors.append(donor)

        class Watcher(StringIO):
            def write(self, text: str) -> int:
                seen.append(list(words))
                return len(text)

        point, out = np.zeros(1), np.zeros(2)
        with captured_prints(Watcher()):
            arguments = point.ctypes.data, out.ctypes.data, out[1:].ctypes.data
            donor.library.call["log_density_gradient"](donor.pointer, True, True, *arguments, None)
        return seen[0]

    def _find_pointer(self) -> int:
        """The word that a call sets and clears, and that spares it the trouble if it is set already."""
        words, during = self._words(self._size), self._during_a_density(self._size)
        lent = [i for i in range(self._size) if during[i] and not words[i]]
        if len({during[i] for i in lent}) == 1:
            for i in lent:
                words[i] = during[i]
                again = self._during_a_density(self._size)
                kept, words[i] = words[i], 0
                if kept == during[i] and [j for j in lent if again[j]] == [i]:
                    return i
        raise LookupError

    def _new_tape(self) -> int:
        return _on_a_new_thread(lambda: self._during_a_density(1)[0])


def find_tapes(donor: Build) -> Tapes | None:
    """`donor` is the program `DONOR`."""
    try:
        return Tapes(donor)
    except (AttributeError, LookupError, OSError, TypeError):  # Windows takes no None for a library's name.
        return None


def _on_a_new_thread(work: Callable[[], int]) -> int:
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def _thread_storage_bytes(library: str) -> int:
    """From the program headers of a 64-bit ELF file."""
    with Path(library).open("rb") as file:
        magic, start, size, count = struct.unpack("=5s27xQ14xHH", file.read(58))
        if magic == b"\x7fELF\x02":
            file.seek(start)
            for _ in range(count):
                kind, in_memory = struct.unpack_from("=I36xQ", file.read(size))
                if kind == _PT_TLS:
                    return in_memory
    raise LookupError
