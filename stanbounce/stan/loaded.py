"""What loading leaves behind: a compiled program, its data, and instances that are ready for use."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from stanbounce.stan import embedded
from stanbounce.stan.failures import Classifier
from stanbounce.stan.library import TRANSFORMED_DATA_SEED, Build, Instance, StanError
from stanbounce.stan.syntax import OUTPUT_BLOCKS, Outline
from stanbounce.stan.variables import Block, Variable


class Pool:
    """Instances of one program and its data, kept for reuse because binding data can be slow."""

    def __init__(self, build: Build, data_json: str, seed: int) -> None:
        self._recipe = build, data_json, seed
        self._idle: deque[Instance] = deque()

    def take(self) -> Instance:
        try:
            return self._idle.pop()
        except IndexError:
            build, data_json, seed = self._recipe
            return build.bind(data_json, seed)

    def give_back(self, instance: Instance) -> None:
        self._idle.append(instance)

    @contextmanager
    def borrow(self) -> Iterator[Instance]:
        instance = self.take()
        try:
            yield instance
        finally:
            self.give_back(instance)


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
        self.pool = Pool(self.build, self.data_json, self.seed)
        self.pool.give_back(self.instance)
        self._variants: dict[str, Pool | None] = {}

    def variant(self, code: str) -> Pool | None:
        """Another program on stanli with the same data, usually a part of this one. None if it is refused."""
        if code not in self._variants:
            try:
                pool = Pool(embedded.build(code), self.data_json, self.seed)
                pool.give_back(pool.take())
                self._variants[code] = pool
            except (embedded.RefusedError, StanError):
                self._variants[code] = None
        return self._variants[code]

    def through(self, block: Block) -> Pool:
        """Instances that give the outputs up to `block` without running the blocks after it.

        The C++ build does that when asked. stanli does not, so it gets a copy of the program that ends there.
        """
        if self.backend == "cpp" or self.outline is None:
            return self.pool
        if not any(map(self.outline.words, OUTPUT_BLOCKS[OUTPUT_BLOCKS.index(block) + 1 :])):
            return self.pool
        return self.variant(self.outline.through(block)) or self.pool
