"""A quicker way to the outputs of a small model on stanli, through stanli's own C interface.

Its `bs_param_constrain` builds a spare random generator on every call, which takes 3 microseconds: twenty
gradients of a small model. `stanli_wa_row` gives the same row without that, but it reports no message and
cannot be reseeded cheaply. So it serves programs without random outputs, and a row that fails is done again.
"""

import ctypes

from stanbounce.stan.backends.bridgestan import Build
from stanbounce.stan.backends.embedded import DirectModel


class Shortcut(DirectModel):
    """`int function(void *pointer, double *point, double *row)` writes a row."""

    def __init__(self, build: Build, data_json: str, seed: int) -> None:
        super().__init__(build, data_json, seed)
        library = self.library
        self.function: int = ctypes.cast(library.stanli_wa_row, ctypes.c_void_p).value or 0
        indices = range(library.stanli_wa_n_columns(self.pointer) if self.pointer else 0)
        self.columns = [library.stanli_wa_column_name(self.pointer, i).decode() for i in indices]
