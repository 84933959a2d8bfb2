"""A quicker way to the outputs of a small model on stanli, through stanli's own C interface.

Its `bs_param_constrain` builds a spare random generator on every call, which takes 3 microseconds: twenty
gradients of a small model. `stanli_wa_row` gives the same row without that, but it reports no message and
cannot be reseeded cheaply. So it serves programs without random outputs, and a row that fails is done again.
"""

import ctypes
import weakref

from stanbounce.stan import embedded
from stanbounce.stan.library import Build


class Shortcut:
    """One more copy of a model. `int function(void *pointer, double *point, double *row)` writes a row."""

    def __init__(self, build: Build, data_json: str, seed: int) -> None:
        import stanli

        library = stanli._lib
        program = embedded.manifest_of(build)["mir"].encode()
        options, message = stanli._ModelOpts(seed, 1, 0), ctypes.create_string_buffer(256)
        self.function: int = ctypes.cast(library.stanli_wa_row, ctypes.c_void_p).value or 0
        self.pointer: int = library.stanli_model_new_with_opts(
            program, data_json.encode(), ctypes.byref(options), message, len(message)
        )
        self.columns: list[str] = []
        if self.pointer:
            weakref.finalize(self, library.stanli_model_free, self.pointer).atexit = False
            indices = range(library.stanli_wa_n_columns(self.pointer))
            self.columns = [library.stanli_wa_column_name(self.pointer, i).decode() for i in indices]
