"""What loading leaves behind: a compiled program, its data, and instances that are ready for use."""

import threading
import time
from functools import cached_property, partial

from stanbounce.stan.backends import embedded, trial
from stanbounce.stan.backends.bridgestan import Build, Instance, StanError
from stanbounce.stan.backends.direct import PLAIN, DirectModel, Mode
from stanbounce.stan.backends.failures import Classifier
from stanbounce.stan.backends.pool import Pool
from stanbounce.stan.backends.sandbox import RefusedError
from stanbounce.stan.output_layout import declared_variables, root, variables_from_names
from stanbounce.stan.program.reader import BLOCKS, OUTPUT_BLOCKS
from stanbounce.stan.sizes import Sizes
from stanbounce.stan.variables import Block

_SHORTCUT_SECONDS = 0.01  # A copy that takes longer to make would not repay its cost.


class Loaded:
    """A program that a backend has accepted, with its data. `sizes` is None if its text is not known."""

    printed = ""  # By the transformed data block.
    form = ""  # In which stanli runs it.
    sample: trial.Sample | None = None  # Of large data, for checking parts of the program.

    def __init__(
        self, build: Build, data_json: str, seed: int, sizes: Sizes | None, errors: Classifier, digest: str
    ) -> None:
        self.build, self.data_json, self.seed = build, data_json, seed
        self.classifier, self.program_hash = errors, digest
        self.backend = "stanli" if build.manifest else "cpp"
        self.outline = sizes.outline if sizes else None
        self.notes: list[str] = []
        self.instance = instance = build.bind(data_json, seed)
        self.variables = (
            declared_variables(instance, sizes, self.notes) if sizes else variables_from_names(instance)
        )
        self.parameters = [variable for variable in self.variables if variable.block == "parameters"]
        self.parameter_declarations = self.outline.declarations["parameters"] if self.outline else ()
        self.pool = self._copies(self.build, self.instance)
        self._variants: dict[str, Pool[Instance] | None] = {}
        self._making = threading.Lock()
        self._direct: dict[Mode, Pool[DirectModel] | None] = {}
        self.random_outputs = self.may_draw("generated quantities")
        self.shortcuts = self._shortcuts()

    @property
    def evaluator(self) -> str:
        return f"{self.backend} ({self.form})" if self.form else self.backend

    def owners(self) -> list[str]:
        """The parameter of each coordinate. The indices in these names are unreliable, but not the roots."""
        return [root(name) for name in self.instance.names("param_unc_names")]

    @cached_property
    def dependent(self) -> list[int]:
        """The positions of the parameters whose constraints name another parameter."""
        names = {parameter.name for parameter in self.parameters}
        return [i for i, d in enumerate(self.parameter_declarations) if names & d.constraint_words()]

    def may_draw(self, block: str) -> bool:
        """Whether a block may draw random numbers."""
        return self.outline is None or any(word.endswith("_rng") for word in self.outline.words_in(block))

    def _copies(self, build: Build, first: Instance) -> Pool[Instance]:
        """Without a tape, binding on another thread could crash. Threads can share one of stanli's models."""
        if build.manifest and not embedded.tapes():
            return Pool(lambda: first, first)
        return Pool(partial(build.bind, self.data_json, self.seed), first)

    def _shortcuts(self) -> Pool[DirectModel] | None:
        """A quicker way to outputs, where it is safe and worth having. It never changes a value."""
        width = sum(variable.n_columns for variable in self.variables)
        if self.random_outputs or not width:
            return None
        if self.instance.bind_seconds > _SHORTCUT_SECONDS or not (copies := self.direct(PLAIN)):
            return None
        with copies.borrow() as first:
            return copies if first.width == width else None

    def direct(self, mode: Mode) -> Pool[DirectModel] | None:
        """Copies behind stanli's own interface, if it can serve. `why_not_direct` gives the usual reasons."""
        with self._making:
            if mode not in self._direct:
                self._direct[mode] = None if self.why_not_direct() else self._direct_copies(mode)
            return self._direct[mode]

    def _direct_copies(self, mode: Mode) -> Pool[DirectModel] | None:
        if mode.fast_math and not self.build.fast:
            return None
        make = partial(DirectModel, self.build, self.data_json, self.seed, mode)
        started = time.thread_time()
        try:
            first = make()
        except (RefusedError, StanError):
            return None
        patience = 0 if mode == PLAIN else time.thread_time() - started  # A handle keeps its shortcut.
        return Pool(make, first, patience) if first.dimension == self.instance.dimension else None

    def why_not_direct(self) -> str:
        if self.backend != "stanli":
            return "the C++ backend takes its threads from the variable STAN_NUM_THREADS"
        if not embedded.tapes():
            return "it needs Linux with the GNU C library"
        if self.outline is None or not self.build.code:
            return "it needs the program's text"
        return "the program prints" if self.prints else ""  # Every check and failure would print twice.

    @property
    def prints(self) -> bool:
        """Whether it is known to, after its transformed data."""
        outline = self.outline
        return bool(
            outline and any("print" in outline.words_in(b) for b in BLOCKS if b != "transformed data")
        )

    def variant(self, code: str) -> Pool[Instance] | None:
        """Another program on stanli with the same data, usually a part of this one. None if it is refused."""
        if code not in self._variants:
            try:
                case = trial.Case(code, self.data_json, self.seed)
                build = trial.verdict(case, self.sample).build("part")
                self._variants[code] = self._copies(build, build.bind(self.data_json, self.seed))
            except (RefusedError, StanError):
                self._variants[code] = None
        return self._variants[code]

    def through(self, block: Block) -> Pool[Instance]:
        """Instances that give the outputs up to `block` without running the blocks after it.

        The C++ build does that when asked. stanli does not, so it gets a copy of the program that ends there.
        """
        if self.backend == "cpp" or self.outline is None:
            return self.pool
        if not any(map(self.outline.words_in, OUTPUT_BLOCKS[OUTPUT_BLOCKS.index(block) + 1 :])):
            return self.pool
        return self.variant(self.outline.through(block)) or self.pool
