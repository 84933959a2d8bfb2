"""A Stan model as a target, on Stan's unconstrained scale."""

import hashlib
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, start_of
from stanbounce.errors import ModelError, OptionError, SamplingError
from stanbounce.stan.backends.bridgestan import StanError, address_of, captured_prints
from stanbounce.stan.backends.direct import PLAIN, Mode
from stanbounce.stan.backends.failures import has_location
from stanbounce.stan.backends.pool import Pool
from stanbounce.stan.data import inits
from stanbounce.stan.data.binding import suggestion
from stanbounce.stan.data.not_finite import describe_infinities, describe_nans
from stanbounce.stan.loaded_model import Loaded
from stanbounce.stan.model import Model
from stanbounce.stan.program.operations import may_be_discontinuous
from stanbounce.stan.variables import Block
from stanbounce.targets import stan_calls
from stanbounce.targets.base import Failure, HaltedError, Handle, Init, Outputs, Target
from stanbounce.targets.native import FailureCallback, Table

_Item = TypeVar("_Item")
_MATRIX_WORK = 0.125  # For an entry of a real matrix, which is mostly read by a vectorised product.
_NO_STATE = np.zeros(0, np.uint64)


class StanTarget(Target):
    """The posterior of a `Model`, Jacobian included."""

    mode = PLAIN  # Of the density within `Handle.directly`.

    def __init__(self, model: Model, mode: Mode = PLAIN) -> None:
        self.model, self.mode = model, mode
        self.name, self.dimension, self.variables = model.name, model.dimension, model.variables
        self.concurrent = model._loaded.build.library.threaded

    @cached_property
    def work(self) -> int:
        text, in_matrices, end = self.model.data_json, 0, 0
        while (start := text.find("[[", end)) >= 0 and (end := text.find("]]", start)) >= 0:
            in_matrices += text.count(",", start, end) if text.find(".", start, end) >= 0 else 0
        return self.dimension + text.count(",") - int((1 - _MATRIX_WORK) * in_matrices)

    @cached_property
    def may_be_discontinuous(self) -> bool:
        return (outline := self.model._loaded.outline) is None or may_be_discontinuous(outline)

    def open(self) -> "StanHandle":
        return StanHandle(self.model._loaded, self.mode)

    def read_init(self, source: Any) -> Init:
        return inits.read_init(source, self.model._loaded)

    def coordinates(self, name: str) -> Integers:
        parameters = [parameter.name for parameter in self.model._loaded.parameters]
        if name not in parameters:
            hint = suggestion(name, parameters, " Did you mean {!r}?")
            raise OptionError(f"{name!r} is not a parameter of the program.{hint}")
        return np.flatnonzero(self._owners == name)

    @cached_property
    def _owners(self) -> Any:
        return np.array(self.model._loaded.owners(), str)


class StanHandle(Handle):
    """One instance of the model, which goes back to the model's pool when the handle is dropped."""

    def __init__(self, loaded: Loaded, mode: Mode) -> None:
        super().__init__()
        self._loaded = loaded
        self._library = library = loaded.build.library
        self._copies = copies = None if mode == PLAIN else loaded.direct(mode)
        # Threads can share one of stanli's instances, at a cost that matters only for every gradient.
        self._instance = loaded.instance if copies else self._lease(loaded.pool)
        library.route_prints(self)
        weak = weakref.proxy(self)  # So that dropping the handle frees its instance at once.
        self._on_failure = FailureCallback(lambda message: weak.note_failure(library.take_message(message)))
        function, model = library.addresses["log_density_gradient"], self._instance.pointer
        outline, lock = loaded.outline, library.lock
        self.may_stall = outline is None or outline.may_stall
        if library.threaded:
            table = Table([0, 0, function, model, self._instance.dimension, library.addresses["log_density"]])
            self.native = table.density(stan_calls.direct_density, address_of(self._on_failure))
            self._direct = table.slots[:2]
            # A solver finds its sensitivities on the way forward, and a bounce would print twice.
            self.spares_gradient = not (outline is None or outline.solves or loaded.prints)
        else:
            self._locked = Table([lock.acquire, lock.release, lock.lock, function, model])
            self.native = self._locked.density(stan_calls.locked_density, address_of(self._on_failure))
        self._width = sum(variable.n_columns for variable in loaded.variables)
        self._first_transformed = self._instance.n_parameters
        self._first_generated = sum(
            v.n_columns for v in loaded.variables if v.block != "generated quantities"
        )

    def _lease(self, pool: Pool[_Item]) -> _Item:
        with _copying():
            return pool.lease(self)

    @contextmanager
    def directly(self) -> Iterator[None]:
        if self._copies is None or self._direct[0]:
            yield
            return
        with _copying(), self._library.with_tape(), self._copies.borrow() as copy:
            self._direct[:] = copy.gradient, copy.pointer
            if not self._copies.has_idle:  # Making a copy could take far longer than the job.
                self.spread = None
            try:
                yield
            finally:
                self._direct[:] = 0

    def initial_point(self, rng: np.random.Generator, init: Init | None, shrink: float = 1.0) -> Floats:
        return inits.initial_point(self._loaded, rng, init, shrink=shrink)

    def suspect_data(self) -> str:
        data = self._loaded.data_json, self._loaded.outline
        return describe_nans(*data) or describe_infinities(*data)

    def note_failure(self, message: str) -> Failure:
        classifier = self._loaded.classifier
        if not classifier.is_fatal(message):
            self.last_rejection = classifier.tidy(message)
            return Failure.UNDEFINED if classifier.is_undefined(message) else Failure.REJECTED
        self.fatal_error = self._stop(message)
        return Failure.FATAL

    def _stop(self, message: str) -> SamplingError:
        text = f"The Stan program stopped with an error: {self._loaded.classifier.tidy(message)}"
        if self._loaded.backend == "stanli" and not has_location(message):
            text += "\nThe embedded backend does not know the line; --backend cpp reports it."
        return SamplingError(text)

    def outputs(
        self, points: Floats, columns: Integers, seed: int, first_draw: int, room: Floats | None = None
    ) -> Outputs:
        points, columns = np.require(points, float, ("C", "W")), np.require(columns, np.int64, ("C", "W"))
        if (
            points.shape[1:] != (self._instance.dimension,)
            or ((columns < 0) | (columns >= self._width)).any()
        ):
            raise ValueError("The points or the columns are not this model's.")
        values, row = _usable(room, len(points), len(columns)), np.empty(self._width)
        generated = columns >= self._first_generated
        # Statements in a block without variables still run, for what they print or refuse.
        run_all = generated.any() or self._first_generated == self._width
        writer = self._writer if run_all else self._writer_without_generated
        key = int.from_bytes(hashlib.sha256(b"%d" % seed).digest()[:8]) + int(first_draw)
        if writer.shortcut_model and not self._shortcut_holds(writer, points[-1:], columns, row):
            self._loaded.shortcuts = None
            writer = self._writer = writer._replace(shortcut_model=0)
        done, n_failed, failure = 0, 0, ""
        while done < len(points):
            written, message = self._write(writer, points[done:], key + done, columns, row, values[done:])
            done += written
            if message is not None:
                self._rescue(message, points[done : done + 1], columns, row, values[done : done + 1])
                n_failed, failure = n_failed + 1, failure or self._loaded.classifier.tidy(message)
                done += 1
        return Outputs(values, n_failed, failure)

    def _shortcut_holds(
        self, writer: stan_calls.Writer, points: Floats, columns: Integers, row: Floats
    ) -> bool:
        """Whether it gives the very rows that BridgeStan does."""
        quick, plain = np.zeros((2, len(points), len(columns)))
        self._write(writer, points, 0, columns, row, quick)
        self._write(writer._replace(shortcut_model=0), points, 0, columns, row, plain)
        return np.array_equal(quick, plain, equal_nan=True)

    def _write(
        self, writer: stan_calls.Writer, points: Floats, key: int, columns: Integers, row: Floats, out: Floats
    ) -> tuple[int, str | None]:
        """How many rows were written, and the message of the next one if that failed."""
        message = np.zeros(1, np.int64)
        state = _NO_STATE if self._generator[1] is None else self._generator[1]
        place = start_of(out), out.strides[0]
        with self._library.exclusive():
            written = stan_calls.write_outputs(
                writer, state, points, np.uint64(key % 2**64), columns, row, place, message, self.halt
            )
        if written == len(points):
            return written, None
        if not message[0] and self.halt[0]:
            raise HaltedError
        return written, self._library.take_message(int(message[0]))

    def _rescue(self, message: str, point: Floats, columns: Integers, row: Floats, out: Floats) -> None:
        """Write the one draw whose outputs failed: NaN from the block that failed, and the rest as usual.

        Transformed parameters can fail here alone, since a solver takes other steps without its gradients.
        """
        if self._loaded.classifier.is_fatal(message):
            raise self._stop(message)
        with captured_prints():
            _, again = self._write(self._writer_without_generated, point, 0, columns, row, out)
            lost = self._first_generated if again is None else self._first_transformed
            if again is not None:
                _, again = self._write(self._writer_of_parameters, point, 0, columns, row, out)
        if again is not None:
            advice = "" if self._loaded.outline else " Pass the .stan file to keep such draws."
            raise SamplingError(
                f"A draw could not be written: {self._loaded.classifier.tidy(again)}.{advice}"
            )
        out[0, columns >= lost] = np.nan

    @cached_property
    def _generator(self) -> tuple[int, Any]:
        """A `bs_rng`, and a view of its state if that can be set."""
        rng = self._library.call["rng_construct"](1, None)
        weakref.finalize(self, self._library.call["rng_destruct"], rng).atexit = False
        return rng, stan_calls.generator_state(self._instance, rng)

    @cached_property
    def _writer(self) -> stan_calls.Writer:
        (rng, state), addresses = self._generator, self._library.addresses
        reseeding = stan_calls.CONSTRUCT if state is None else stan_calls.OVERWRITE_STATE
        shortcut = self._lease(self._loaded.shortcuts) if self._loaded.shortcuts else None
        return stan_calls.Writer(
            constrain=addresses["param_constrain"],
            rng_construct=addresses["rng_construct"],
            rng_destruct=addresses["rng_destruct"],
            model=self._instance.pointer,
            rng=rng,
            reseeding=reseeding if self._loaded.random_outputs else stan_calls.NO_RANDOMNESS,
            generated=True,
            shortcut_function=shortcut.row if shortcut else 0,
            shortcut_model=shortcut.pointer if shortcut else 0,
        )

    @cached_property
    def _writer_without_generated(self) -> stan_calls.Writer:
        return self._writer_through("transformed parameters")

    @cached_property
    def _writer_of_parameters(self) -> stan_calls.Writer:
        return self._writer_through("parameters")._replace(transformed=False)

    def _writer_through(self, block: Block) -> stan_calls.Writer:
        pool = self._loaded.through(block)
        instance = self._instance if pool is self._loaded.pool else self._lease(pool)
        return self._writer._replace(model=instance.pointer, generated=False, shortcut_model=0)


def _usable(room: Floats | None, *shape: int) -> Floats:
    """Compiled code writes by address, so the rows may lie apart but each must be in one piece."""
    if room is None or (room.shape, room.dtype, room.strides[-1]) != (shape, np.float64, room.itemsize):
        return np.empty(shape)
    return room


@contextmanager
def _copying() -> Iterator[None]:
    try:
        yield
    except StanError as cause:
        raise ModelError(f"Cannot make another copy of the model: {cause}") from None
