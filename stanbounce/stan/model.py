"""A Stan program with its data, loaded once and sampled many times."""

import json
import os
import sys
import time
import warnings
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stanbounce.errors import DataError, ModelError, OptionError
from stanbounce.stan import loading
from stanbounce.stan.backends import cpp, embedded
from stanbounce.stan.backends.bridgestan import TRANSFORMED_DATA_SEED, captured_prints, show
from stanbounce.stan.backends.direct import Mode
from stanbounce.stan.costs import Work
from stanbounce.stan.data.reading import Values, read_values
from stanbounce.stan.file_text import absolute
from stanbounce.stan.loaded_model import Loaded
from stanbounce.stan.program.reader import Outline
from stanbounce.stan.source import Source
from stanbounce.stan.upgrading import upgraded
from stanbounce.stan.variables import Variable

if TYPE_CHECKING:
    from bridgestan import StanModel

BACKENDS = ("auto", "stanli", "cpp")
_QUICK_SECONDS = 0.1
_LIBRARY_SUFFIXES = (".so", ".dylib", ".dll")
_DATA_SUFFIXES = (".json", ".r", ".rdump", ".csv")


class Model:
    """A Stan program bound to its data.

    `program` is the path of a `.stan` file or of a library built by BridgeStan, or a `bridgestan.StanModel`.
    `data` is a mapping, or the path of a JSON or R dump file. `backend` is "stanli" (no compiler needed),
    "cpp" (BridgeStan's C++ build) or "auto", which takes stanli unless it fails or C++ repays its build.
    `seed` fixes the random numbers of the transformed data, which otherwise follow the seed of each run.
    Later changes to the files do not change the model.
    """

    name: str
    backend: str  # "stanli" or "cpp"
    dimension: int  # Of the unconstrained parameters.
    variables: tuple[Variable, ...]
    stan_file: Path | None = None
    data_file: Path | None = None
    code: str | None = None  # With includes expanded.
    data_json: str
    fingerprint: dict[str, str]
    notes: list[str]
    load_seconds: float
    _source: Source | None = None
    _has_own_seed = False
    _work = Work()

    def __init__(
        self, program: Any, data: Any = None, *, backend: str = "auto", seed: int | None = None
    ) -> None:
        self._load(program, data, backend, seed)
        self._prepare()

    @classmethod
    def _for_one_run(cls, program: Any, data: Any, backend: str, seed: int | None, work: Work) -> "Model":
        """The run builds the mode that it wants. A `bridgestan.StanModel` keeps its own seed."""
        model = cls.__new__(cls)
        model._work = work
        model._load(program, data, backend, None if _is_bridgestan_model(program) else seed)
        return model

    def _prepare(self) -> None:
        """Build fast mode as part of loading, unless that is slow, or runs differ in transformed data."""
        started, loaded = time.perf_counter(), self._loaded
        is_quick = self.dimension and loaded.instance.bind_seconds < _QUICK_SECONDS
        if is_quick and (self._has_own_seed or not loaded.may_draw("transformed data")):
            loaded.direct(Mode(fast_math=True))
        self.load_seconds += time.perf_counter() - started

    def _load(self, program: Any, data: Any, backend: str, seed: int | None) -> None:
        started = time.perf_counter()
        if not isinstance(backend, str) or backend not in BACKENDS:
            raise OptionError(f"backend must be one of {', '.join(map(repr, BACKENDS))}, not {backend!r}.")
        if isinstance(program, str | os.PathLike | Source):
            self._has_own_seed = seed is not None
            seed = TRANSFORMED_DATA_SEED if seed is None else _stans_seed(seed)
            loaded = self._load_program(program, data, backend, seed)
        elif _is_bridgestan_model(program):
            if data is not None or seed is not None:
                raise OptionError(
                    "A bridgestan.StanModel already holds its data and seed, so pass no others."
                )
            self.name, self._has_own_seed = program.name().removesuffix("_model"), True
            loaded = loading.load_bridgestan(program)
        else:
            raise ModelError(
                "The program must be the path of a .stan file or of a library built by BridgeStan, or a "
                f"bridgestan.StanModel, not {type(program).__name__}."
            )
        if backend not in ("auto", loaded.backend):
            raise OptionError(f"This model is already built for {loaded.backend!r}, not {backend!r}.")
        self._adopt(loaded, started)
        show(loaded.printed)

    @classmethod
    def from_source(
        cls, code: str, data_json: Any, name: str = "model", backend: str = "auto", *, seed: int | None = None
    ) -> "Model":
        """A model from the text of a program without includes. The data may take any form."""
        started = time.perf_counter()
        model = cls(upgraded(Source.from_code(code, name)), data_json, backend=backend, seed=seed)
        model.name, model.load_seconds = name, time.perf_counter() - started
        return model

    def _load_program(
        self, program: str | os.PathLike[str] | Source, data: Any, backend: str, seed: int
    ) -> Loaded:
        if isinstance(program, str) and "{" in program and ";" in program:
            raise ModelError("The program must be a path. Save the Stan code in a .stan file.")
        if not isinstance(program, Source):
            path = absolute(program)
            if path.suffix.lower() in _LIBRARY_SUFFIXES:
                self.name = path.stem.removesuffix("_model")
                return loading.load_library(path, self._read(data), seed)
            if path.suffix.lower() in _DATA_SUFFIXES:
                raise ModelError(f"{path} looks like data. The Stan program comes first.")
            self.stan_file, program = path, upgraded(Source.from_file(path))
        self.name, self._source = (self.stan_file or Path(program.origins[0][0])).stem, program
        return loading.load_source(program, self.name, self._read(data), backend, seed, True, self._work)

    def _read(self, data: Any) -> Values:
        values = read_values(data, "data", DataError)
        self.data_file = values.file
        return values

    def _with_seed(self, seed: int) -> "Model":
        """This model with that seed as its own. It is bound anew only if that could change it."""
        started, loaded, seed = time.perf_counter(), self._loaded, _stans_seed(seed)
        model = Model.__new__(Model)
        model.__dict__.update(self.__dict__, _has_own_seed=True)
        if seed != loaded.seed and loaded.may_draw("transformed data"):
            values = Values(json.loads(self.data_json), "the data")
            if self._source is None:
                loaded = loading.load_built(loaded.build, values, loaded.program_hash, loaded.outline, seed)
            else:
                loaded = loading.load_source(
                    self._source, self.name, values, self.backend, seed, False, Work()
                )
            model._adopt(loaded, started)
            show(loaded.printed)
        return model

    def _adopt(self, loaded: Loaded, started: float) -> None:
        self._loaded = loaded
        self.backend, self.variables, self.notes = loaded.backend, loaded.variables, loaded.notes
        self.code = self._source.code if self._source else None
        self.data_json, self.dimension = loaded.data_json, loaded.instance.dimension
        self.fingerprint = {"program": loaded.program_hash, "data": loading.digest(loaded.data_json)}
        self.load_seconds = time.perf_counter() - started

    def bridgestan(self) -> "StanModel":
        """A new `bridgestan.StanModel` of this program and data."""
        from bridgestan import StanModel

        build = self._loaded.build
        try:
            with warnings.catch_warnings(), captured_prints(), build.binding(), cpp.without_dll_setup():
                warnings.filterwarnings("ignore", "The version of the compiled model")
                payload, seed = build.payload(self.data_json), self._loaded.seed
                return StanModel(
                    build.library.path, payload, seed=seed, capture_stan_prints=False, warn=False
                )
        except AttributeError as cause:
            raise ModelError(f"The bridgestan package is newer than this model's library: {cause}") from None

    def __repr__(self) -> str:
        return f"Model({self.name!r}, backend={self.backend!r}, dimension={self.dimension})"

    def __getstate__(self) -> dict[str, Any]:
        """All that another machine needs: the program's text, or else its compiled form."""
        loaded = self._loaded
        kept = ("name", "backend", "stan_file", "data_file", "data_json", "_source", "_has_own_seed")
        state = {name: getattr(self, name) for name in kept} | {"seed": loaded.seed}
        if self._source is None:
            build, outline = loaded.build, loaded.outline
            compiled = (
                embedded.manifest_of(build) if build.manifest else Path(build.library.path).read_bytes()
            )
            state["built"] = compiled, loaded.program_hash, outline.code if outline else None, loaded.seed
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        started = time.perf_counter()
        self.__dict__.update({name: value for name, value in state.items() if name not in ("built", "seed")})
        values = Values(json.loads(self.data_json), "the data")
        if self._source is not None:
            seed = state.get("seed", TRANSFORMED_DATA_SEED)
            loaded = loading.load_source(self._source, self.name, values, self.backend, seed, False, Work())
        else:
            compiled, program_hash, code, seed = state["built"]
            self._has_own_seed = state.get("_has_own_seed", seed != TRANSFORMED_DATA_SEED)
            if isinstance(compiled, dict):
                build = loading.unchecked(compiled)
            else:
                build = cpp.open_compiled(cpp.stored_copy(compiled))
            loaded = loading.load_built(build, values, program_hash, Outline(code) if code else None, seed)
        self._adopt(loaded, started)


def _is_bridgestan_model(program: Any) -> bool:
    return "bridgestan" in sys.modules and isinstance(program, sys.modules["bridgestan"].StanModel)


def _stans_seed(seed: Any) -> int:
    """Stan takes 32 bits, so a larger seed is folded."""
    if not isinstance(seed, Integral) or isinstance(seed, bool) or not 0 <= int(seed) < 2**64:
        raise OptionError(f"seed must be a whole number from 0 to 2^64 - 1, not {seed!r}.")
    high, low = divmod(int(seed), 2**32)
    return (low + 0x9E3779B9 * high) % 2**32
