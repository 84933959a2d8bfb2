"""The terms of a program's log density, each with the data and the parameters that it reads.

The program is run on sets of names in place of numbers, with each function followed at each of its calls.
"""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Literal, NamedTuple

from stanbounce.stan.program.reader import Declaration, Function, Outline, Statement, stem
from stanbounce.stan.program.tokens import Tokens

Names = frozenset[str]
# A check adds nothing, but may reject: `reject`, a void function, a transformed parameter's constraint.
_Kind = Literal["target", "jacobian", "check"]
SIZE, TARGET = "size()", "target()"  # They stand among names for the size of some data, and the sum so far.
_SIZES = ("size", "rows", "cols", "dims", "num_elements")
_CUMULATIVE = ("_cdf", "_lcdf", "_lccdf")
_LOOSER_THAN_SUMS = ("?", "||", "&&", "==", "!=", "<", "<=", ">", ">=")
_UNCONSTRAINED = ("real", "vector", "matrix", "row_vector", "complex", "tuple")


class Call(NamedTuple):
    """Of a density, or of a cumulative distribution function."""

    family: str
    cumulative: bool
    text: str  # Of the variate.
    variate: Names  # Without what only indexes it.
    arguments: Names
    names: Names  # All that it reads.


@dataclass(frozen=True)
class Reads:
    values: Names = frozenset()  # Those whose values enter, other than through `calls`.
    controls: Names = frozenset()  # Those that only index it, or decide whether and how often it is computed.
    calls: frozenset[Call] = frozenset()

    def __or__(self, other: "Reads") -> "Reads":
        return Reads(self.values | other.values, self.controls | other.controls, self.calls | other.calls)

    @property
    def all_values(self) -> Names:
        return self.values.union(*(call.variate | call.arguments for call in self.calls))

    @property
    def names(self) -> Names:
        return self.values.union(self.controls, *(call.names for call in self.calls))

    @property
    def as_control(self) -> "Reads":
        return Reads(controls=self.names)

    @property
    def densities(self) -> list[Call]:
        return sorted(call for call in self.calls if not call.cumulative)


class Term(NamedTuple):
    kind: _Kind
    statement: range
    span: range  # A summand of `target +=`, or else the whole statement.
    reads: Reads
    path: tuple[int, ...]  # The calls that lead to it.
    conditional: bool  # Whether it is under an `if`.


@dataclass
class _Frame:
    """One call of a function, or the program's blocks."""

    variables: ChainMap[str, Reads]
    path: tuple[int, ...] = ()
    functions: tuple[Function, ...] = ()
    conditional: bool = False
    control: Reads = Reads()  # What decides whether the present statement runs.
    jumps: Reads = Reads()  # The same, through a `break` or `continue` in the present loop,
    exits: Reads = Reads()  # or through a `return`.
    result: Reads = Reads()
    certain: set[str] = field(default_factory=set)  # Declared inside the innermost branch or loop.


class Terms:
    def __init__(self, outline: Outline) -> None:
        self.outline, declared = outline, outline.declarations
        self.parameters = Names(d.name for d in declared["parameters"])
        self.data = Names(d.name for block in ("data", "transformed data") for d in declared[block])
        self._found: dict[tuple[tuple[int, ...], int], Term] = {}
        given = {d.name: Reads(Names([d.name])) for block in ("data", "parameters") for d in declared[block]}
        self._top, bodies = _Frame(ChainMap(given)), dict(outline.bodies)
        for block in ("transformed data", "transformed parameters", "model"):
            for statement in bodies[block].inside if block in bodies else ():
                self._run(statement, self._top)
            if block == "transformed data":
                self._name_transformed_data()
            elif block in bodies and block != "model":
                self._check_constraints(bodies[block])
        self.all = list(self._found.values())

    def read_by(self, expression: str) -> Names:
        """For a size or a bound of a declaration outside the model block."""
        variables = self._top.variables
        return Names().union(*(variables[w].names for w in Tokens(expression).words if w in variables))

    def _name_transformed_data(self) -> None:
        """One that takes its values from no data is data in its own right."""
        self._found.clear()
        for declared in self.outline.declarations["transformed data"]:
            reads, own = self._top.variables[declared.name], Names([declared.name])
            self._top.variables[declared.name] = Reads(reads.all_values or own, reads.names | own)

    def _check_constraints(self, body: Statement) -> None:
        for statement in body.inside:
            if checked := [d for d in self.outline.declared(statement) if is_constrained(d)]:
                names = self.read_by(
                    " ".join(word for d in checked for word in (d.name, *d.constraint_words()))
                )
                self._add("check", statement, statement.span, Reads(names), self._top)

    def _add(self, kind: _Kind, statement: Statement, span: range, reads: Reads, frame: _Frame) -> None:
        reads |= frame.control | frame.jumps | frame.exits
        self._found[frame.path, span.start] = Term(
            kind, statement.span, span, reads, frame.path, frame.conditional
        )

    def _run(self, statement: Statement, frame: _Frame) -> None:
        outline, span, kind = self.outline, statement.span, statement.kind
        if kind in ("{", "profile"):
            frame.variables = frame.variables.new_child()
            for inner in statement.inside:
                self._run(inner, frame)
            frame.variables = frame.variables.parents
        elif statement.inside:
            self._branch_or_loop(statement, frame)
        elif kind == "declaration":
            places = [declared.place for declared in outline.declared(statement)]
            for place, stop in zip(places, [*places[1:], span.stop], strict=True):
                frame.variables[outline[place]] = self._reads(range(place + 1, stop), frame)
                frame.certain.add(outline[place])
        elif kind == "return":
            frame.exits |= frame.control | frame.jumps
            frame.result |= self._reads(span[1:], frame) | frame.exits
        elif kind in ("break", "continue"):
            frame.jumps |= frame.control
        elif kind == "~":
            tilde, after = statement.mark, outline.after(statement.mark + 2)
            items = [range(span.start, tilde), *outline.items(tilde + 2)]
            truncation = self._reads(range(after + 1, span.stop), frame).as_control
            reads = self._density(tilde + 1, [item for item in items if item], frame) | truncation
            self._add("target", statement, span, reads, frame)
        elif kind == "=":
            self._assign(statement, frame)
        elif outline[span.start] in ("reject", "fatal_error"):
            self._add("check", statement, span, Reads(), frame)
        elif outline[span.start] not in ("print", ";"):
            reads = self._reads(span, frame) | self._reads(span[1:], frame)
            if not has_effects(outline[span.start]):
                self._add("check", statement, span, reads, frame)

    def _branch_or_loop(self, statement: Statement, frame: _Frame) -> None:
        outer = frame.control, frame.conditional, frame.certain, frame.variables
        jumps, is_for, before = frame.jumps, statement.kind == "for", None
        frame.conditional |= statement.kind == "if"
        frame.variables = frame.variables.new_child()
        while before != (state := (dict(frame.variables), frame.jumps, frame.exits)):
            before, head = state, statement.own[4:-1] if is_for else statement.own[1:]
            reads = self._reads(head, frame)
            if is_for:
                counts = any(self.outline[i] == ":" for i in self.outline.level(head.start, head.stop))
                frame.variables[self.outline[statement.span.start + 2]] = (
                    reads.as_control if counts else reads
                )
            frame.control = outer[0] | reads.as_control
            for inner in statement.inside:
                frame.certain = set()
                self._run(inner, frame)
            if statement.kind == "if":
                jumps = frame.jumps
                break
        frame.control, frame.conditional, frame.certain, frame.variables = outer
        frame.jumps = jumps

    def _assign(self, statement: Statement, frame: _Frame) -> None:
        outline, start, mark = self.outline, statement.span.start, statement.mark
        value = range(mark + 1, statement.span.stop - 1)
        if outline[start] not in frame.variables and outline[start] in ("target", "jacobian"):
            for span in self._summands(value):
                kind: _Kind = "target" if outline[start] == "target" else "jacobian"
                self._add(kind, statement, span, self._reads(span, frame), frame)
            return
        reads = self._reads(value, frame) | frame.control | frame.jumps | frame.exits
        for name in outline.names_in(range(start, mark)) & frame.variables.keys():
            scope = next(scope for scope in frame.variables.maps if name in scope)
            replaces = name in frame.certain and mark == start + 1 and outline[mark] == "="
            scope[name] = reads if replaces else reads | self._reads(range(start, mark), frame)

    def _summands(self, span: range) -> Iterator[range]:
        outline, start = self.outline, span.start
        level = list(outline.level(start, span.stop))
        for i in () if any(outline[i] in _LOOSER_THAN_SUMS for i in level) else level[1:]:
            if outline[i] in ("+", "-") and (outline[i - 1][-1].isalnum() or outline[i - 1][-1] in ")]}'._"):
                yield range(start, i)
                start = i + 1
        yield range(start, span.stop)

    def _reads(self, span: range, frame: _Frame) -> Reads:
        outline, index, found = self.outline, span.start, Reads()
        while index < span.stop:
            word, previous = outline[index], outline[index - 1]
            if word.isidentifier() and outline[index + 1] == "(":
                found |= self._call(index, frame)
                index = outline.after(index + 1)
            elif word == "[" and index > span.start and (previous[-1].isalnum() or previous[-1] in ")]}'_"):
                found |= self._reads(range(index + 1, outline.after(index)), frame).as_control
                index = outline.after(index)
            else:
                found |= frame.variables.get(word, Reads())
                index += 1
        return found

    def _call(self, place: int, frame: _Frame) -> Reads:
        name, items = self.outline[place], [item for item in self.outline.items(place + 1) if item]
        if stem(name) != name or name.endswith(_CUMULATIVE):
            return self._density(place, items, frame)
        arguments = [self._reads(item, frame) for item in items]
        if name == "target":
            return Reads(Names([TARGET]))
        if name in _SIZES:
            return Reads(controls=Names([SIZE] * bool(arguments[0].all_values & self.data)))
        if name in ("reduce_sum", "reduce_sum_static", "map_rect"):
            name, arguments = self.outline[items[0].start], arguments[1:]
            if self.outline[place] != "map_rect":
                arguments[1:2] = [Reads(), Reads()]  # A slice's ends, for the grain size.
        own = [f for f in self.outline.functions if f.name == name.replace("_lup", "_lp")]
        return self._follow(own, place, arguments, frame) or _union(arguments)

    def _density(self, place: int, items: Sequence[range], frame: _Frame) -> Reads:
        name, (variate, *others) = self.outline[place], [self._reads(item, frame) for item in items]
        cumulative, rest = name.endswith(_CUMULATIVE), _union(others)
        family = name.rpartition("_")[0] if cumulative else stem(name)
        text, names = self.outline.text(items[0]), (variate | rest).names
        call = Reads(
            calls=frozenset([Call(family, cumulative, text, variate.all_values, rest.all_values, names)])
        )
        own = [f for f in self.outline.functions if f.name in (f"{family}_lpdf", f"{family}_lpmf")]
        inside = None if cumulative else self._follow(own, place, [variate, *others], frame)
        if inside is None or not any(density.variate for density in inside.densities):
            return call
        # Stan demands a variate of a program's own density, so that may be a mere formality.
        return inside if variate.all_values & self.parameters else inside | call

    def _follow(
        self, functions: Sequence[Function], place: int, arguments: Sequence[Reads], caller: _Frame
    ) -> Reads | None:
        """What a call of any of these overloads returns. None if there is none to follow."""
        results = []
        for function in functions:
            formals = [self.outline[item[-1]] for item in self.outline.items(function.place + 1) if item]
            if function.opener is None or len(formals) != len(arguments):
                continue
            if function in caller.functions:
                results.append(_union(arguments))
                continue
            frame = _Frame(
                ChainMap(dict(zip(formals, arguments, strict=True))),
                (*caller.path, place),
                (*caller.functions, function),
                caller.conditional,
                caller.control | caller.jumps | caller.exits,
            )
            found = self._found
            self._found = found if has_effects(function.name) else {}  # Its checks belong to its caller.
            self._run(self.outline.statement(function.opener), frame)
            self._found = found
            results.append(frame.result)
        return _union(results) if results else None


def has_effects(function: str) -> bool:
    """Whether a function of this name may add to the log density."""
    return function.endswith(("_lp", "_jacobian"))


def is_bounded(declared: Declaration) -> bool:
    return bool(declared.constraint_words() & {"lower", "upper"})


def is_constrained(declared: Declaration) -> bool:
    plain = declared.type.startswith(_UNCONSTRAINED) and not any(map(is_constrained, declared.fields))
    return is_bounded(declared) or not plain


def _union(parts: Sequence[Reads]) -> Reads:
    return reduce(Reads.__or__, parts, Reads())
