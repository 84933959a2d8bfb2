"""What loading leaves behind: a compiled program, its data, and instances that are ready for use."""

from dataclasses import dataclass, field
from functools import partial

from stanbounce.stan.backends import embedded
from stanbounce.stan.backends.bridgestan import TRANSFORMED_DATA_SEED, Build, Instance, StanError
from stanbounce.stan.backends.failures import Classifier
from stanbounce.stan.backends.pool import Pool
from stanbounce.stan.backends.stanli_outputs import Shortcut
from stanbounce.stan.program.declarations import OUTPUT_BLOCKS, Outline
from stanbounce.stan.variables import Block, Variable

_SHORTCUT_SECONDS = 0.01  # A copy that takes longer to make, or has more columns, would not repay its cost.
_SHORTCUT_COLUMNS = 2000


@dataclass
class Loaded:
    """A program that a backend has accepted, with its data."""

    backend: str
    build: Build
    data_json: str
    instance: Instance
    variables: tuple[Variable, ...]
    outline: Outline | None
    classifier: Classifier
    program_hash: str
    seed: int = TRANSFORMED_DATA_SEED
    notes: list[str] = field(default_factory=list)
    printed: str = ""  # By the transformed data block.

    def __post_init__(self) -> None:
        self.pool = self._copies(self.build, self.instance)
        self._variants: dict[str, Pool[Instance] | None] = {}
        generated = self.outline.words("generated quantities") if self.outline else {"_rng"}
        self.random_outputs = any(word.endswith("_rng") for word in generated)
        self.shortcuts = self._shortcuts()

    def _copies(self, build: Build, first: Instance) -> Pool[Instance]:
        """Without a tape, binding on another thread could crash. Threads can share one of stanli's models."""
        if build.manifest and not embedded.tapes():
            return Pool(lambda: first, first)
        return Pool(partial(build.bind, self.data_json, self.seed), first)

    def _shortcuts(self) -> Pool[Shortcut] | None:
        """Where they are safe and worth having. They change the speed, and never a value."""
        if self.backend != "stanli" or self.outline is None or self.random_outputs or not embedded.tapes():
            return None
        if self.instance.printed or any(token.text == "print" for token in self.outline.tokens):
            return None
        width = sum(variable.n_columns for variable in self.variables)
        if self.instance.bind_seconds > _SHORTCUT_SECONDS or not 0 < width <= _SHORTCUT_COLUMNS:
            return None
        make = partial(Shortcut, self.build, self.data_json, self.seed)
        first = make()
        return Pool(make, first) if first.columns == self.instance.names("param_names", True, True) else None

    def variant(self, code: str) -> Pool[Instance] | None:
        """Another program on stanli with the same data, usually a part of this one. None if it is refused."""
        if code not in self._variants:
            try:
                self._variants[code] = self._copies(*embedded.bind(code, self.data_json, self.seed))
            except (embedded.RefusedError, StanError):
                self._variants[code] = None
        return self._variants[code]

    def through(self, block: Block) -> Pool[Instance]:
        """Instances that give the outputs up to `block` without running the blocks after it.

        The C++ build does that when asked. stanli does not, so it gets a copy of the program that ends there.
        """
        if self.backend == "cpp" or self.outline is None:
            return self.pool
        if not any(map(self.outline.words, OUTPUT_BLOCKS[OUTPUT_BLOCKS.index(block) + 1 :])):
            return self.pool
        return self.variant(self.outline.through(block)) or self.pool
