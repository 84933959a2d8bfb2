"""A piece of Stan code, and the whole programs that hold it.

A piece is statements that add to a real `r`, over one shared set of data and parameters. Its log density is
`r` plus whatever it adds to the target, and its output is `r`. So one value from Stan serves every context.
"""

import hashlib
import json
import random
import re
import textwrap
from typing import NamedTuple

CONTEXTS = ("model", "function", "branch", "outputs")
N = 44  # Above the number of passes up to which stanli unrolls a loop.

# Each name's declaration, and its type as an argument.
DATA_TYPES = {
    "N": ("int", "int"),
    "y": ("vector[N]", "vector"),
    "x": ("vector[N]", "vector"),
    "yp": ("vector[N]", "vector"),  # Positive.
    "wt": ("vector[N]", "vector"),  # Weights, some of them 0.
    "xa": ("array[N] real", "array[] real"),
    "X": ("matrix[N, 3]", "matrix"),
    "Y": ("array[4] vector[3]", "array[] vector"),
    "D": ("matrix[3, 3]", "matrix"),  # Positive definite.
    "g": ("array[N] int", "array[] int"),  # From 1 to 5.
    "cat": ("array[N] int", "array[] int"),  # From 1 to 3.
    "z": ("array[N] int", "array[] int"),  # 0 or 1.
    "cnt": ("array[N] int", "array[] int"),  # From 0 to 5.
    "perm": ("array[5] int", "array[] int"),
    "dup": ("array[5] int", "array[] int"),
    "len": ("array[4] int", "array[] int"),
    "none": ("array[0] int", "array[] int"),
    "i0": ("int", "int"),
    "i2": ("int", "int"),
    "im7": ("int", "int"),
    "d": ("real", "real"),
}
PARAMETER_TYPES = {
    "gate": ("real", "real"),  # Read only by the branch around a piece.
    "a": ("real", "real"),
    "b": ("real", "real"),
    "s": ("real<lower=0>", "real"),
    "p": ("real<lower=0, upper=1>", "real"),
    "su": ("vector<lower=0>[3]", "vector"),
    "v": ("vector[5]", "vector"),
    "u": ("vector[3]", "vector"),
    "ar": ("array[5] real", "array[] real"),
    "M": ("matrix[3, 3]", "matrix"),
    "A": ("array[3] vector[3]", "array[] vector"),
}
DIMENSION = 39


def _data():
    uniform = random.Random(1).random

    def reals(n, low=-2, high=2):
        return [round(low + (high - low) * uniform(), 3) for _ in range(n)]

    def among(*values):
        return [values[int(len(values) * uniform())] for _ in range(N)]

    return {
        "N": N,
        "y": reals(N),
        "x": reals(N),
        "yp": reals(N, 0.3, 3),
        "wt": among(0.0, 0.5, 1.0, 2.0),
        "xa": reals(N),
        "X": [reals(3, -1, 1) for _ in range(N)],
        "Y": [reals(3) for _ in range(4)],
        "D": [[1.4, 0.3, 0.45], [0.3, 1.1, 0.2], [0.45, 0.2, 0.8]],
        "g": among(1, 2, 3, 4, 5),
        "cat": among(1, 2, 3),
        "z": among(0, 1),
        "cnt": among(0, 1, 2, 3, 4, 5),
        "perm": [4, 1, 5, 3, 2],
        "dup": [3, 3, 5, 1, 3],
        "len": [2, 0, 5, 1],
        "none": [],
        "i0": 0,
        "i2": 2,
        "im7": -7,
        "d": 0.6,
    }


DATA = _data()
DATA_JSON = json.dumps(DATA)


def declarations(types):
    return " ".join(f"{declared} {name};" for name, (declared, _) in types.items())


def shared_names(code):
    """The data and parameters that the code mentions."""
    words = set(re.findall(r"\b[A-Za-z]\w*", code))
    return [name for name in DATA_TYPES | PARAMETER_TYPES if name in words]


def argument(name):
    return f"{(DATA_TYPES | PARAMETER_TYPES)[name][1]} {name}"


def block(heading, *parts):
    inside = "\n".join(filter(None, parts))
    return f"{heading} {{\n{textwrap.indent(inside, '  ')}\n}}".lstrip() if inside else ""


class Piece(NamedTuple):
    name: str
    body: str
    functions: str = ""  # Their names are those of no other piece, since many pieces share a build.
    parameter: tuple[str, ...] = ()  # One more, named `theta`: its declared type and its type as an argument.

    @property
    def suffix(self):
        """Of a function that may hold the body."""
        patterns = {
            "_rng": r"_rng\b",
            "_jacobian": r"\bjacobian \+=|_jacobian\b",
            "_lp": r"\btarget\b|~|_lp\b",
        }
        return next((suffix for suffix, pattern in patterns.items() if re.search(pattern, self.body)), "")

    @property
    def has_outputs(self):
        return self.suffix in ("", "_rng") and not self.parameter

    @property
    def contexts(self):
        return CONTEXTS if self.has_outputs and not self.suffix else CONTEXTS[:3]

    @property
    def digest(self):
        """Changes with anything that Stan's values depend on."""
        shared = DATA_JSON, declarations(DATA_TYPES), declarations(PARAMETER_TYPES)
        return hashlib.sha256(repr((*self[1:], *shared)).encode()).hexdigest()[:10]

    def as_function(self, name="piece", theta="theta", marks_data=False):
        """The definition and the call.

        What `~` drops depends on which values are data. They are the same as in the model block because data
        arguments are marked so, and `a` is always passed, which makes the locals depend on parameters.
        """
        names = shared_names("a " + self.body)
        needs_data = re.search(r"\b(data|quantile|to_int)\b", self.functions + self.body)
        marked = DATA_TYPES if marks_data or needs_data or self.suffix == "_lp" else ()
        arguments = ["data " * (each in marked) + argument(each) for each in names]
        if self.parameter:
            arguments, names = [*arguments, f"{self.parameter[1]} theta"], [*names, theta]
        heading = f"real {name}{self.suffix}({', '.join(arguments)})"
        definition = block(heading, "real r = 0;", self.body, "return r;")
        return definition, f"{name}{self.suffix}({', '.join(names)})"

    def program(self, context):
        """The whole program, and the block in which `r` is declared.

        A piece that the model block cannot hold has its first three contexts in the block that can.
        """
        variant = int(self.digest, 16)
        place = {"_rng": "generated quantities", "_jacobian": "transformed parameters"}.get(
            self.suffix, "model"
        )
        if context == "outputs":
            place = "transformed parameters" if variant % 4 == 0 else "generated quantities"
        definition, statements = "", self.body
        if context == "function" or (context == "outputs" and variant % 4 == 1):
            definition, call = self.as_function()
            statements = f"r = {call};"
        elif context == "branch":
            statements = block(f"if (gate > {3 if variant % 3 == 0 else 0})", self.body)
        elif place == "transformed parameters":
            statements = block("", self.body)
        theta = f"{self.parameter[0]} theta;" if self.parameter else ""
        blocks = [
            block("functions", self.functions, definition),
            block("data", declarations(DATA_TYPES)),
            block("parameters", declarations(PARAMETER_TYPES), theta),
            block(place, "real r = 0;", statements, "target += r;" * (place == "model")),
            block("model", "target += r;" * (place == "transformed parameters")),
        ]
        return "\n".join(filter(None, blocks)) + "\n", place
