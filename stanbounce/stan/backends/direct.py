"""Models behind stanli's own C interface, which is quicker than its BridgeStan one and gives no messages.

Every call needs a tape (see `tapes.py`), and every user checks its results against BridgeStan.
"""

import ctypes
import weakref
from typing import NamedTuple

import numpy as np

from stanbounce.stan.backends import embedded
from stanbounce.stan.backends.bridgestan import Build, Floats, StanError, address_of, captured_prints


class Mode(NamedTuple):
    """How the density is computed. The default is what BridgeStan does."""

    fast_math: bool = False  # Sufficient statistics, shared subexpressions and fused arithmetic.
    threads_per_chain: int = 1  # For `reduce_sum`.


PLAIN = Mode()


class DirectModel:
    """A copy of a model, for one thread at a time."""

    def __init__(self, build: Build, data_json: str, seed: int, mode: Mode = PLAIN) -> None:
        import stanli

        self._library = library = stanli._lib
        program = embedded.translation(build, mode.fast_math).encode()
        options, message = stanli._ModelOpts(), ctypes.create_string_buffer(256)
        library.stanli_model_opts_init(ctypes.byref(options))
        options.seed, options.fast_math, options.threads_per_chain = seed, *mode
        with captured_prints() as printed, build.binding():
            build.library.route_prints(printed)
            self.pointer: int = library.stanli_model_new_with_opts(
                program, data_json.encode(), ctypes.byref(options), message, len(message)
            )
        if not self.pointer:
            raise StanError(message.value.decode(errors="replace"))
        weakref.finalize(self, library.stanli_model_free, self.pointer).atexit = False
        self.dimension: int = library.stanli_n_unconstrained(self.pointer)
        self.width: int = library.stanli_wa_n_columns(self.pointer)
        self.gradient = address_of(library.stanli_grad)  # int (void *, double *x, double *lp, double *grad)
        # int (void *, double *point, double *row). Unlike `bs_param_constrain`, it builds no spare random
        # generator, which takes twenty gradients of a small model. But it cannot be reseeded cheaply.
        self.row = address_of(library.stanli_wa_row)

    def density(self, point: Floats) -> Floats:
        """The log density and then its gradient, or NaN."""
        out, pointer = np.empty(len(point) + 1), ctypes.POINTER(ctypes.c_double)
        failed = self._library.stanli_grad(
            self.pointer, *(a.ctypes.data_as(pointer) for a in (point, out, out[1:]))
        )
        return np.full_like(out, np.nan) if failed else out

    def warning(self) -> str:
        return (self._library.stanli_warnings(self.pointer) or b"").decode()

    def why_serial(self) -> str:
        """Why no `reduce_sum` is shared among threads, or "" if one is."""
        if self._library.stanli_reduce_sum_count(self.pointer):
            return ""
        reasons = self._library.stanli_reduce_sum_fallbacks(self.pointer).decode().splitlines()
        return "; ".join(dict.fromkeys(reasons)) or "the density has no reduce_sum that stanli can share out"


def lost_outputs(build: Build, data_json: str, seed: int) -> str | None:
    """Why stanli would not give all of a program's outputs, for when there are no declarations to count.

    Its BridgeStan interface only prints this, and any `bridgestan.StanModel` can take the printing away.
    """
    try:
        return embedded.loss(DirectModel(build, data_json, seed).warning())
    except StanError:
        return None
