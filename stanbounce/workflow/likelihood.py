"""Which terms of a log density are its likelihood: those that read the observed variables.

Other data, such as predictors and hyperparameters, are conditioned on.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from stanbounce.errors import OptionError
from stanbounce.stan.program.reader import DISCRETE, Outline
from stanbounce.workflow.terms import TARGET, Call, Names, Term, Terms, is_bounded, is_constrained

_Side = Literal["likelihood", "prior"] | None
_MOST_QUOTED = 3


class NoValueError(Exception):
    """Why there is no marginal likelihood to give."""


class Split(NamedTuple):
    observed: Names  # Data, and parameters that stand for missing data.
    likelihood: list[Term]
    prior: list[Term]
    flat: list[str]  # Unbounded parameters that are at most an argument of a prior.
    warnings: list[str]


def checked_names(outline: Outline, observed: str | Iterable[str] | None) -> Names | None:
    if observed is None:
        return None
    names = list(observed) if isinstance(observed, Iterable) and not isinstance(observed, str) else [observed]
    known = [
        d.name for block in ("data", "transformed data", "parameters") for d in outline.declarations[block]
    ]
    if unknown := [repr(name) for name in names if name not in known] or ["nothing"] * (not names):
        raise OptionError(
            f"observed must name some of the program's data or parameters ({', '.join(known[:30])}), "
            f"not {unknown[0]}."
        )
    return Names(names)


def split(outline: Outline, named: Names | None) -> Split:
    """Without names, anything in doubt is a reason to ask for them. With them it is a warning."""
    sorter = _Sorter(Terms(outline), named)
    sorter.check_separable()
    doubts = dict(sorter.doubts())
    if named is None and (doubts or not sorter.adding_to("likelihood")):
        found = f" So far they are {_listed(sorter.observed)}." if sorter.observed else ""
        reasons = " ".join([*doubts][:_MOST_QUOTED]) or "No density has data as its variate."
        raise NoValueError(
            f"{reasons} Name the observed variables, as in observed=['y'] or --observed y.{found} The "
            "statements that read them are then the likelihood, and the rest are the prior."
        )
    read = Names().union(*(term.reads.names for term in sorter.adding_to("likelihood")))
    if named and (unread := named - read):
        raise OptionError(f"observed names {_listed(unread)}, which no term of the likelihood reads.")
    warnings = [*map(" ".join, doubts.items()), *sorter.data_in_prior()]
    likelihood, prior = sorter.on("likelihood"), sorter.on("prior") + sorter.on(None)
    return Split(sorter.observed, likelihood, prior, [*sorter.flat()], list(dict.fromkeys(warnings)))


class _Sorter:
    def __init__(self, terms: Terms, named: Names | None) -> None:
        self.terms, self.outline, self.named = terms, terms.outline, named
        declared = [d for block in ("data", "transformed data") for d in self.outline.declarations[block]]
        self.integers = Names(d.name for d in declared if d.type == "int" and not d.sizes)
        self.sizes = self._sizes_of(terms.data | terms.parameters)
        self.densities = [
            call for term in terms.all if term.kind == "target" for call in term.reads.densities
        ]
        outcomes = (self._data_of(call) for call in self.densities if not call.variate & terms.parameters)
        self.observed = named or Names().union(*(data for data in outcomes if len(data) == 1)) - self.sizes
        self.unknowns = terms.parameters - self.observed
        self.sides = {term: self._side(term) for term in terms.all}
        self._adopt_reversed_densities()
        self._adopt_cumulatives()
        self.adopted = self._adopt_likely()

    def on(self, side: _Side) -> list[Term]:
        return [term for term in self.terms.all if self.sides[term] == side]

    def adding_to(self, side: _Side) -> list[Term]:
        return [term for term in self.on(side) if term.kind == "target"]

    def _sizes_of(self, names: Names) -> Names:
        declared = (d for block in self.outline.declarations.values() for d in block if d.name in names)
        return self.terms.read_by(" ".join(size for d in declared for size in d.sizes)) & self.integers

    def _data_of(self, call: Call) -> Names:
        """Those in its variate. A size, as in `sum(y) / N`, counts only if it is all there is."""
        data = call.variate & self.terms.data
        return data - self.sizes or (Names() if call.variate & self.terms.parameters else data)

    def _is_of_observed(self, call: Call) -> bool:
        if call.variate & self.unknowns:
            return bool(call.variate & self.observed - self.sizes)
        return bool(call.variate & self.observed)

    def _is_of_unknowns(self, call: Call) -> bool:
        return bool(call.variate & self.unknowns) and not self._is_of_observed(call)

    def _has_outcomes(self, term: Term) -> bool:
        """Whether observed values enter other than as the arguments of a density."""
        by_hand = term.reads.values & self.observed - self.sizes
        return bool(by_hand) or any(map(self._is_of_observed, term.reads.densities))

    def _side(self, term: Term) -> _Side:
        """None for one that is neither a density of parameters nor reads what was observed."""
        reads, densities = term.reads, term.reads.densities
        if term.kind == "target" and any(map(self._is_of_unknowns, densities)):
            return "prior"
        if reads.names & self.observed:
            return "likelihood"
        if term.kind != "target":
            return "prior"
        return "likelihood" if _has_literal_data(term) and not self.observed else None

    def _adopt_reversed_densities(self) -> None:
        """`mu ~ normal(y, 1)` is the likelihood of `y`, if nothing else is."""
        read = [term.reads.names for term in self.adding_to("likelihood")]
        unread = self.observed.difference(*read) - self.sizes
        for term in self.on("prior"):
            if term.reads.names & unread and not self._has_outcomes(term):
                self.sides[term] = "likelihood"

    def _adopt_cumulatives(self) -> None:
        """A term that truncates or censors goes with the rest of its statement, or else with its density."""
        beside, alike = defaultdict(set), defaultdict(set)
        for term in (term for term in self.terms.all if self.sides[term]):
            for call in term.reads.densities:
                beside[term.path, term.statement].add(self.sides[term])
                alike[call.family, call.arguments & self.unknowns].add(self.sides[term])
        for term in (term for term in self.on(None) if term.reads.calls and not term.reads.densities):
            sides = beside[term.path, term.statement]
            if len(sides) != 1 and not any(call.variate & self.unknowns for call in term.reads.calls):
                matches = (alike[c.family, c.arguments & self.unknowns] or {None} for c in term.reads.calls)
                sides = set().union(*matches)
            if len(sides) == 1:
                (self.sides[term],) = sides

    def _adopt_likely(self) -> list[Term]:
        """The rest of a statement that adds only to the likelihood, and the likes of `1 ~ bernoulli(p)`."""
        own, others = ({(t.path, t.statement) for t in self.on(side)} for side in ("likelihood", "prior"))
        adopted = [
            term
            for term in self.on(None)
            if not any(call.variate for call in term.reads.densities)
            if (term.path, term.statement) in own - others
            or (_has_literal_data(term) and DISCRETE.match(term.reads.densities[0].family))
        ]
        self.sides.update(dict.fromkeys(adopted, "likelihood"))
        return adopted

    def doubts(self) -> Iterator[tuple[str, str]]:
        """Each with what is done about it, once the observed variables have been named."""
        likelihood = self.adding_to("likelihood")
        # Without a density to say that it is whole, any term may be the rest of the likelihood.
        by_hand = any(t.reads.values & self.unknowns and not t.reads.calls for t in likelihood)
        harmless = self._sizes_of(self.unknowns) - self._sizes_of(self.observed)
        for term in self.on(None):
            chosen = self.named and any(call.variate for call in term.reads.densities)  # To condition on.
            if not chosen and (by_hand or term.reads.calls or term.reads.names - self.unknowns - harmless):
                yield f"{self._part(term)} may belong to the likelihood.", "It was counted as prior."
        for term in self.adopted:
            if term.reads.names & self.unknowns:
                yield f"{self._part(term)} may belong to the prior.", "It was counted as likelihood."
        for name in self._missing_data():
            yield (
                f"If the parameter {name} stands for missing or censored data, it is observed too.",
                "It was not named.",
            )
        if self.named is None:
            yield from ((doubt, "") for doubt in self._doubtful_densities())

    def _doubtful_densities(self) -> Iterator[str]:
        priors = [(term, call) for term in self.adding_to("prior") for call in term.reads.densities]
        uses = Counter((term.path, call.text) for term, call in priors if not term.conditional)
        for term, call in priors:
            if self._data_of(call):
                yield f"{self._quoted(term)} is a density of data and parameters together."
            elif uses[term.path, call.text] > 1 and call.arguments & self.terms.data:
                yield f"{self._quoted(term)} is one of two densities of {call.text}, so may be a likelihood."

    def _missing_data(self) -> Iterator[str]:
        """A censored value that is a parameter looks like one whose prior is truncated."""
        in_prior = [term.reads for term in self.on("prior") + self.on(None) if term.kind != "check"]
        used = Names().union(
            *(term.reads.names for term in self.on("likelihood")),
            *(call.arguments - call.variate for reads in in_prior for call in reads.calls),
        )
        for declared in self.outline.declarations["parameters"]:
            own = [call for call in self.densities if declared.name in call.variate & self.unknowns]
            censored = is_constrained(declared) and declared.name not in used
            has_prior = any(declared.name in reads.names for reads in in_prior)
            if any(
                (censored and call.arguments & self.unknowns)
                or (self._is_of_observed(call) and not has_prior)
                for call in own
            ):
                yield declared.name

    def flat(self) -> Iterator[str]:
        prior = [term.reads for term in self.on("prior") + self.on(None) if term.kind != "check"]
        given = Names().union(*(r.values for r in prior), *(call.variate for r in prior for call in r.calls))
        for declared in self.outline.declarations["parameters"]:
            compact = any(word in declared.type for word in ("simplex", "corr", "stochastic"))
            if not (compact or {"lower", "upper"} <= declared.constraint_words()):
                yield from {declared.name} & self.unknowns - given

    def data_in_prior(self) -> Iterator[str]:
        for term in self.on("prior"):
            if read := term.reads.names & self.observed - self.sizes:
                yield (
                    f"{self._quoted(term)} was counted as a prior, though it reads the observed "
                    f"{_listed(read)}. A prior that was fitted to the data flatters its model."
                )

    def check_separable(self) -> None:
        dropped = {term.span for term in self.on("likelihood")}
        for term in self.terms.all:
            if TARGET in term.reads.names:
                raise NoValueError(
                    f"{self._quoted(term)} reads target(), which mixes the prior and the likelihood."
                )
            if self.sides[term] != "likelihood" and (self._has_outcomes(term) or term.span in dropped):
                raise NoValueError(
                    f"{self._quoted(term)} adds to both the prior and the likelihood. Give each a statement "
                    "of its own, and sample again. Or, if parameters there stand for missing data, name them "
                    "in observed."
                )
        for declared in self.outline.declarations["parameters"]:
            read = self.terms.read_by(" ".join(declared.constraint_words())) & self.observed - self.sizes
            if read and is_bounded(declared) and declared.name in self.unknowns:
                raise NoValueError(
                    f"A bound of {declared.name} depends on the observed {_listed(read)}. If the prior is "
                    "meant to end there, pass that bound as data. If only the likelihood does, and each "
                    "prior as written integrates to one, use log_integral."
                )

    def _part(self, term: Term) -> str:
        whole = term.span == term.statement or len(term.span) == len(term.statement) - 3
        return (
            self._quoted(term) if whole else f"The `{self.outline.text(term.span)}` in {self._quoted(term)}"
        )

    def _quoted(self, term: Term) -> str:
        return f"`{self.outline.text(term.statement)}`"


def _has_literal_data(term: Term) -> bool:
    return [call.variate for call in term.reads.densities] == [Names()]


def _listed(names: Names) -> str:
    return ", ".join(sorted(names))
