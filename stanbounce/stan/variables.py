"""The names, shapes and types of a program's outputs."""

from dataclasses import dataclass
from typing import Literal

Block = Literal["parameters", "transformed parameters", "generated quantities"]
Kind = Literal["real", "int", "complex", "tuple"]


@dataclass(frozen=True)
class Variable:
    """One declared output. Its values are consecutive columns of a draw, in the order of a Stan CSV file.

    A variable of size zero has no columns, but is still listed.
    """

    name: str
    block: Block
    kind: Kind
    shape: tuple[int, ...]
    n_columns: int
    fields: tuple["Variable", ...] = ()  # The elements of a tuple, named "1", "2", ...

    def column_names(self) -> list[str]:
        """Names as in a Stan CSV header, such as `m.2.1`, `z.real` or `pair:1`."""
        indices = [""]
        for size in self.shape:
            indices = [f"{head}.{i + 1}" for i in range(size) for head in indices]
        if self.kind == "complex":
            parts = [".real", ".imag"]
        elif self.kind == "tuple":
            parts = [f":{name}" for field in self.fields for name in field.column_names()]
        else:
            parts = [""]
        return [f"{self.name}{index}{part}" for index in indices for part in parts]
