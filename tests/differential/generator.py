"""Random Stan programs. Each turns on a random set of features, so some are easy and some are not.

Every loop has a counter or a growing variable that its body cannot assign, so every program ends.
"""

import random
import re
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from .pieces import N, Piece, argument, block, shared_names

# For each kind of variable: its type, and the weighted sum through which its last value reaches `r`.
KINDS = {
    "h": ("real", "{}"),
    "k": ("int", "{}"),
    "V": ("vector[5]", "dot_product({}, x[1:5])"),
    "U": ("vector[3]", "dot_product({}, Y[1])"),
    "R": ("row_vector[3]", "({} * Y[2])"),
    "H": ("matrix[3, 3]", "dot_product(to_vector({}), y[1:9])"),
    "Q": ("array[3] vector[3]", "dot_product({0}[1] - 0.7 * {0}[2] + 0.4 * {0}[3], Y[3])"),
    "B": ("array[5] real", "dot_product({}, xa[1:5])"),
    "K": ("array[5] int", "dot_product(to_vector({}), y[1:5])"),
}
FIRST_VALUES = {
    "h": ["a", "b", "0.3", "d", "$real", "$readh"],
    "k": ["1", "i2", "$i5"],
    "V": ["v", "v", "x[6:10]", "rep_vector(0, 5)", "$readV", "$newV"],
    "U": ["u", "Y[4]", "$newU"],
    "R": ["u'", "X[2]", "$newR"],
    "H": ["M", "D", "rep_matrix(0, 3, 3)", "$newH"],
    "Q": ["A", "A", "Y[1:3]", "rep_array(u, 3)"],
    "B": ["ar", "xa[6:10]", "rep_array(0.0, 5)"],
    "K": ["perm", "dup", "{2, 4, 1, 1, 5}"],
}
FEATURES = [
    "algebra",
    "branches",
    "compound",
    "densities",
    "empty",
    "foreach",
    "functions",
    "gather",
    "integers",
    "jumps",
    "locals",
    "logic",
    "long",
    "moving",
    "rare",
    "reading",
    "slices",
    "swaps",
    "ternaries",
    "truncation",
    "unused",
    "while",
]
LOCAL_NAMES = ["i", "j", "k", "n", "t", "m", "e", "o", "q", "w"]
MOST_PASSES = 400


def _read_grammar():
    rules = {}
    for line in Path(__file__).with_name("grammar.txt").read_text("utf-8").splitlines():
        if line.startswith("["):
            current = rules[line.strip("[]")] = []
        elif line and not line.startswith("#"):
            weight, feature, template = line.split(" ", 2)
            current.append((int(weight), feature, template))
    return rules


GRAMMAR = _read_grammar()


class Unavailable(Exception):
    """The template needs something that is not in scope."""


class Variable(NamedTuple):
    name: str
    kind: str  # One of KINDS, "j" for a counter, or "" for a name that is merely taken.
    assignable: bool = True
    span: tuple[int, int] = (1, 5)  # Of an integer.


class Writer:
    """Writes the body of one piece or function."""

    def __init__(self, rng, features, prefix, functions, returns=None):
        self.rng, self.features, self.prefix, self.functions = rng, features, prefix, functions
        self.returns = returns  # The template of a return statement, within a function.
        self.scope, self.passes, self.in_loop, self.depth = [], 1, False, 0

    # Of Python's random methods, only `random` is promised to give the same numbers in every version.
    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, options):
        if not options:
            raise Unavailable
        return options[int(self.rng.random() * len(options))]

    def attempt(self, rules):
        """Follows a rule that can be followed here. Each is a weight, a feature, and a template or method."""
        options = [rule for weight, feature, rule in rules if feature in self.features for _ in range(weight)]
        while True:
            rule = self.pick(options)
            try:
                return rule() if callable(rule) else self.fill(rule)
            except Unavailable:
                options = [other for other in options if other != rule]

    @contextmanager
    def nested(self, *variables, passes=None):
        saved = self.scope, self.passes, self.in_loop
        self.scope = [*self.scope, *variables]
        if passes is not None:
            self.passes, self.in_loop = self.passes * passes, True
        try:
            if self.passes > MOST_PASSES:
                raise Unavailable
            yield
        finally:
            self.scope, self.passes, self.in_loop = saved

    def fill(self, template):
        bound = {}

        def replace(match):
            if match[1] == "$" or match[0] not in bound:
                bound[match[0]] = self.expand(match[2])
            return bound[match[0]]

        if self.depth > 12:
            raise Unavailable
        self.depth += 1
        try:
            text = re.sub(r"([$@])(\w+)(#\d)?", replace, template)
        finally:
            self.depth -= 1
        for name, indices in re.findall(r"(?:^|; )(\w+)(\[[^;]*\]) [-+*]?= ", text):
            if re.search(rf"\b{name}\b", indices):  # Stan forbids this on the left of an assignment.
                raise Unavailable
        return text

    def expand(self, symbol):
        if symbol in GRAMMAR:
            return self.attempt(GRAMMAR[symbol])
        if symbol == "number":
            return self.pick(["0.1", "0.25", "0.3", "0.7", "1.1", "2.e-1"])
        if symbol == "new":
            taken = {variable.name for variable in self.scope}
            return self.pick([name for name in LOCAL_NAMES if name not in taken][:3])
        if symbol.startswith("call"):
            return self.call(symbol.removeprefix("call"))
        if symbol.startswith("j"):
            low, high = {"j": (0, N), "j3": (1, 3), "j5": (1, 5), "jN": (1, N)}[symbol]
            found = [v for v in self.scope if v.kind == "j" and low <= v.span[0] and v.span[1] <= high]
        else:
            kind = symbol.removeprefix("read")
            found = [v for v in self.scope if v.kind == kind and (v.assignable or kind != symbol)]
        return self.pick(found).name

    def declare(self, name, kind):
        value = self.attempt([(1, "-", template) for template in FIRST_VALUES[kind]])
        self.scope = [*self.scope, Variable(name, kind)]
        if self.chance(0.15):
            return f"{KINDS[kind][0]} {name};\n{name} = {value};"
        return f"{KINDS[kind][0]} {name} = {value};"

    def statements(self, size):
        parts = []
        while size > 0:
            share = self.pick(range(1, size + 1))
            parts.append(self.compound(share - 1) if share > 1 else self.simple())
            size -= share
        return "\n".join(parts)

    def simple(self):
        rules = [(10, "-", "$statement"), (3 * self.in_loop, "jumps", self.jump)]
        if self.returns:
            rules.append((4, "-", f"if ($test) {self.returns}"))
        return self.attempt([*rules, (2, "functions", self.call_statement)])

    def jump(self):
        word = self.pick(["break", "continue"])
        return self.fill(self.pick([f"if ($test) {word};"] * 2 + [f"if ($test) {{ $statement {word}; }}"]))

    def compound(self, size):
        return self.attempt(
            [
                (6, "-", lambda: self.short_loop(size)),
                (8, "long", lambda: self.long_loop(size)),
                (5, "while", lambda: self.while_loop(size)),
                (3, "foreach", lambda: self.foreach_loop(size)),
                (8, "-", lambda: self.branch(size)),
                (4, "locals", lambda: self.local_block(size)),
            ]
        )

    def loop(self, heading, variable, passes, size, first=""):
        with self.nested(variable, passes=passes):
            return block(heading, first, self.statements(size))

    def counted(self, ranges, size):
        (bounds, low, high), name = self.pick(ranges), self.expand("new")
        heading = f"for ({name} in {self.fill(bounds)})"
        return self.loop(heading, Variable(name, "j", False, (low, high)), high, size)

    def short_loop(self, size):
        ranges = [("1:3", 1, 3), ("1:5", 1, 5), ("1:2", 1, 2), ("2:5", 2, 5), ("1:i2", 1, 2), ("0:3", 0, 3)]
        ranges += [("1:$i3", 1, 3), ("$i3:5", 1, 5), ("1:8", 1, 8)]
        if "empty" in self.features:
            ranges += [("1:i0", 1, 1), ("3:i2", 3, 3), ("1:len[$i3]", 1, 5), ("1:cnt[$iN]", 1, 5)]
        return self.counted(ranges, size)

    def long_loop(self, size):
        return self.counted([("1:N", 1, N), ("1:N", 1, N), ("1:40", 1, 40), ("2:N", 2, N)], size)

    def foreach_loop(self, size):
        options = [("perm", "j", 5), ("dup", "j", 5), ("v", "h", 5), ("ar", "h", 5), ("A", "U", 3)]
        options += [("$readV", "h", 5), ("$readQ", "U", 3), ("$readH", "h", 9), ("$readK", "j", 5)]
        options += [("g", "j", N), ("y", "h", N)] * ("long" in self.features)
        options += [("none", "j", 1)] * ("empty" in self.features)
        (container, kind, passes), name = self.pick(options), self.expand("new")
        return self.loop(f"for ({name} in {self.fill(container)})", Variable(name, kind, False), passes, size)

    def while_loop(self, size):
        name, most = self.expand("new"), self.pick([3, 5, 5, 41 if "long" in self.features else 2])
        start, first = f"int {name} = 0;", f"{name} += 1;"
        variable, form = Variable(name, "j", False, (1, most)), self.pick(range(5))
        test = f"{name} < {most}"
        if form == 0:
            test += self.fill(" && ($test)")
        elif form == 1:
            test, first = "1", f"{first}\nif ({name} > {most}) break;"
        elif form == 2 and "branches" in self.features:
            start, first = self.fill(f"real {name} = 1.2 + $bounded;"), f"{name} *= 1.6;"
            test, variable, most = f"{name} < 3.1371", Variable(name, "h", False), 6
        return block("", start, self.loop(f"while ({test})", variable, most, size, first))

    def branch(self, size):
        others = self.pick(range(size)) if self.chance(0.6) else 0
        text = block(self.fill("if ($test)"), self.statements(size - others))
        if others > 1 and self.chance(0.4):
            return f"{text} else {self.branch(others)}"
        return f"{text} {block('else', self.statements(others))}".rstrip()

    def local_block(self, size):
        with self.nested():
            name, kind = self.expand("new"), self.pick("hhhkkVUHB")
            first = self.declare(name, kind)
            return block("", first, self.statements(size), f"r += 0.1 * tanh({KINDS[kind][1].format(name)});")

    def body(self, kinds, size):
        names = [f"{kind}{kinds[:i].count(kind) + 1}" for i, kind in enumerate(kinds)]
        declared = [self.declare(name, kind) for name, kind in zip(names, kinds, strict=True)]
        statements = self.statements(size)
        terms = [
            f"{0.31 + 0.17 * i:.2f} * {KINDS[kind][1].format(name)}"
            for i, (name, kind) in enumerate(zip(names, kinds, strict=True))
        ]
        return "\n".join([*declared, statements, f"r += {' + '.join(terms)};"])

    def call_statement(self):
        if "target" not in self.features:
            return self.call("void") + ";"
        return self.fill(self.pick(["$callvoid_lp;", "$callvoid_lp;", "r += 0.1 * $callreal_lp;"]))

    def call(self, result):
        """A call of a new function, or of one that is already written."""
        known = [call for kind, call, _ in self.functions if kind == result]
        if not known or self.chance(0.3):
            if len(self.functions) >= 2 or self.passes > 2 * N:
                raise Unavailable
            known = [self.define(result)]
        return self.fill(self.pick(known))

    def define(self, result):
        """Writes a function, with locals named like its caller's, and gives the template of a call."""
        declared, early, last = {
            "real": ("real", "return $real;", "return tanh(r);"),
            "int": ("int", "return $i5;", "return 1 + (r > 0.1371);"),
            "V": ("vector", "return $newV;", "return tanh(V1 + r);"),
            "void": ("void", "return;", 'if (r > 3.1371) reject("r is ", r);'),
            "void_lp": ("void", "return;", "target += tanh(r);"),
            "real_lp": ("real", "return $bounded;", "return tanh(r);"),
        }[result]
        suffix = "_lp" * result.endswith("_lp")
        features = self.features - {"reading"} - (set() if suffix else {"target"})
        if self.returns or self.chance(0.7):
            features -= {"functions"}
        writer = Writer(self.rng, features, self.prefix, self.functions, early)
        writer.passes = min(self.passes, 9)
        own = [
            ("real f1", "$atom", Variable("f1", "h", False)),
            ("int f2", "$i5", Variable("f2", "j", False)),
        ]
        if self.chance(0.4):
            own.append(("vector f3", "$five_vector", Variable("f3", "V", False)))
        writer.scope = [variable for _, _, variable in own]
        body = writer.body("hV" if result == "V" else self.pick(["h", "h", "hk"]), self.pick(range(1, 5)))
        names, name = shared_names(body), f"{self.prefix}_{len(self.functions) + 1}{suffix}"
        arguments = [declaration for declaration, _, _ in own] + [argument(each) for each in names]
        call = f"{name}({', '.join([value for _, value, _ in own] + names)})"
        heading = f"{declared} {name}({', '.join(arguments)})"
        self.functions.append((result, call, block(heading, "real r = 0.3 * f1;", body, last)))
        return call


def random_piece(seed):
    rng = random.Random(seed)
    writer = Writer(rng, {"-"}, f"f{seed}", [])
    share = writer.pick([0.15, 0.3, 0.5, 0.5, 0.7])
    likelier = {"branches": 0.25, "long": 0.2, "gather": 0.15, "rare": -0.1, "unused": -0.1}
    writer.features |= {name for name in FEATURES if writer.chance(share + likelier.get(name, 0))}
    if writer.chance(0.35):
        writer.features.add("target")
    kinds = "h" + "".join(sorted(writer.pick("hhkVVVURHHQBK") for _ in range(writer.pick([1, 2, 3, 4]))))
    body = writer.body(kinds, writer.pick([3, 4, 6, 7, 8, 10, 13]))
    definitions = []
    for _, call, definition in reversed(writer.functions):  # A rule that was given up leaves unused ones.
        if any(call.partition("(")[0] + "(" in text for text in [body, *definitions]):
            definitions.insert(0, definition)
    return Piece(f"random{seed}", body, "\n".join(definitions))
