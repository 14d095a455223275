"""`Formula`, which is checked text, and `Design`, which is a formula bound to the data of a fit."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._statistics import IN_MEMORY, Statistics
from ecojax.formulas._cells import Cells
from ecojax.formulas._coding import Coding, too_many_columns
from ecojax.formulas._curves import arguments, as_term, basis_of, line_of
from ecojax.formulas._functions import CURVES, LINEAR, listing, nearest
from ecojax.formulas._levels import label
from ecojax.formulas._matrix import MAX_COLUMNS, Matrix, moments
from ecojax.formulas._syntax import Node, parse
from ecojax.formulas._terms import codings, expand, groups
from ecojax.formulas._values import Evaluator, FittedState


@contextmanager
def _errors_for(parameter: str) -> Iterator[None]:
    """Start errors with the parameter's name. Arithmetic is quiet, and its results are checked."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ValueError as error:
        error.args = (f"{parameter}: {error}",)
        raise


class Formula:
    """A parameter's formula, parsed and checked. `variables` are in order of appearance.

    Its `latent` terms stand apart, and have no share in its variables or its design. They are its
    smooths, any field, and its `random` terms. But the design has what a smooth's penalty leaves
    free: its straight line, and the main effect of its `by`.

    >>> formula = Formula("~sex * mass", "survival")
    >>> birds = {"sex": Covariate.of(["F", "M", "M"]), "mass": Covariate.of([50, 61, 58])}
    >>> formula.bind(birds, np.ones(3, bool), np.ones(3)).columns
    ('Intercept', 'sex[M]', 'mass', 'sex[M]:mass')
    """

    def __init__(self, text: str, parameter: str) -> None:
        self.text, self.parameter = text, parameter
        with _errors_for(parameter):
            tree = parse(text)
            terms, self._offsets, bars = expand(tree)
            calls = [term[0] for term in terms if is_curve(term)]
            smooths = {call: _smoothing(call, parameter) for call in calls if call.calls("s")}
            smooths = _told_apart(smooths)
            #: The terms that may be left out in turn, and those that have columns.
            self._written = [t for t in terms if not is_curve(t) or t[0] in smooths]
            self._terms = _with_free_terms(self._written, smooths)
            fields = [_spatial(call, parameter) for call in calls if call.calls("gp")]
            if len(fields) > 1:
                raise ValueError(f"the formula has both {fields[0]} and {fields[1]}. Keep one.")
            self.random = [term for bar in bars for term in _varying(bar, parameter)]
        self.latent: list[Latent] = [*smooths.values(), *fields, *self.random]
        self._atoms = list(dict.fromkeys(atom for term in self._terms for atom in term))
        needed = {name for atom in self._atoms + self._offsets for name in atom.names()}
        self.variables = tuple(name for name in dict.fromkeys(tree.names()) if name in needed)

    def __repr__(self) -> str:
        return f"Formula({self.text!r}, {self.parameter!r})"

    def bind(
        self,
        variables: Mapping[str, Covariate],
        used: np.ndarray,
        counts: np.ndarray,
        statistics: Statistics = IN_MEMORY,
    ) -> "Design":
        """The design on the data of a fit.

        `used` marks the cells of the grid that enter the likelihood, and has its full first axis.
        `counts` are the rows' frequency weights, and `statistics` reduces over the rows.
        """
        with _errors_for(self.parameter):
            return Design(self, variables, used, np.asarray(counts, dtype=float), statistics)


class Varying(NamedTuple):
    """A random term: the coefficients of a formula vary among the levels of a group."""

    formula: Formula
    group: tuple[str, ...]
    correlated: bool
    #: Whether the model itself has added it, to vary a whole formula by species.
    community: bool = False

    @property
    def name(self) -> str:
        return ":".join(self.group)

    def __str__(self) -> str:
        return f"({self.formula.text} {'|' if self.correlated else '||'} {self.name})"

    @property
    def text(self) -> str:
        """As it is written in a formula."""
        group = ":".join(name if name.isidentifier() else f"`{name}`" for name in self.group)
        return f"({self.formula.text} {'|' if self.correlated else '||'} {group})"

    @property
    def key(self) -> Hashable:
        """Equal for all spellings of the term."""
        slopes = frozenset(map(frozenset, self.formula._terms))
        return slopes, frozenset(self.group), self.correlated


class Spatial(NamedTuple):
    """A term gp(x, y): a Matérn field over two coordinates."""

    #: Has the coordinates as its terms, for `Design.numbers`.
    formula: Formula
    #: None if the user has not said.
    neighbors: int | None
    smoothness: float
    text: str
    group: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.text

    @property
    def key(self) -> Hashable:
        """Equal for all spellings of the term."""
        return "gp", frozenset(self.formula._atoms), self.neighbors, self.smoothness


class Smoothing(NamedTuple):
    """A term s(x): a penalised spline of one or two coordinates."""

    #: Has the coordinates as its terms, and then any `by`.
    formula: Formula
    coordinates: tuple[Node, ...]
    by: Node | None
    #: "tp", "cr" or "cc", and the number of its functions, or None if the user has not said.
    basis: str
    size: int | None
    #: The two values that a cycle joins, or None for the extremes of the data.
    ends: tuple[float, float] | None
    text: str
    group: tuple[str, ...] = ()
    #: Whether only its options tell it from another smooth of the formula.
    in_full: bool = False

    def __str__(self) -> str:
        return self.text

    @property
    def stem(self) -> str:
        """Its name without `by`."""
        return self.text if self.in_full else f"s({', '.join(x.label for x in self.coordinates)})"

    @property
    def name(self) -> str:
        """As short as the formula allows."""
        if self.in_full or self.by is None:
            return self.stem
        return f"{self.stem[:-1]}, by = {self.by.label})"

    @property
    def least_size(self) -> int:
        return 3 if self.basis != "cc" and len(self.coordinates) == 1 else 4

    @property
    def key(self) -> Hashable:
        """Equal for all spellings of the term."""
        return "s", frozenset(self.coordinates), self.by, self.basis, self.size, self.ends

    def lines(self, atoms: Sequence[Node]) -> list[Node]:
        """The atoms of its straight lines. A coordinate serves as it is, if it is among `atoms`."""
        found = () if self.basis == "cc" else self.coordinates
        return [one if one in atoms else line_of(one) for one in found]


#: What a formula says of a latent term. It needs the variables of its `formula` as they are, and
#: those of its `group` as labels.
Latent = Varying | Spatial | Smoothing


def is_curve(term: tuple[Node, ...]) -> bool:
    """Whether a term is a call of s() or gp()."""
    return any(atom.calls(*CURVES) for atom in term)


def _smoothing(call: Node, parameter: str) -> Smoothing:
    coordinates, by, given = arguments(call)
    by = by and parse(as_term(by))
    parts = [*coordinates, *([by] if by else [])]
    formula = Formula(" + ".join(["0", *map(as_term, parts)]), parameter)
    basis, ends = basis_of(call, given, len(coordinates))
    size = int(given["k"]) if given.get("k", -1) > 0 else None
    term = Smoothing(formula, coordinates, by, basis, size, ends, call.text)
    if len(formula._atoms) < len(parts):
        raise ValueError(f"{term} has one variable twice. Leave one out.")
    if size is not None and size < term.least_size:
        raise ValueError(f"in {term}, k must be at least {term.least_size}.")
    return term


def _told_apart(smooths: dict[Node, Smoothing]) -> dict[Node, Smoothing]:
    """Each with a name of its own. Two that could stand in for each other are refused."""
    seen: dict[Hashable, Smoothing] = {}
    for term in smooths.values():
        period = term.ends and term.ends[1] - term.ends[0]
        key = frozenset(term.coordinates), term.by, term.basis == "cc", period
        if (other := seen.setdefault(key, term)) is not term:
            raise ValueError(f"the formula has both {other} and {term}. Keep one.")
    names = Counter(term.name for term in smooths.values())
    return {call: term._replace(in_full=names[term.name] > 1) for call, term in smooths.items()}


def _with_free_terms(
    written: list[tuple[Node, ...]], smooths: Mapping[Node, Smoothing]
) -> list[tuple[Node, ...]]:
    """The terms by degree, with each smooth replaced by those that its penalty leaves free."""
    atoms, terms = [atom for term in written for atom in term], []
    present = set(map(frozenset, written))
    for term in written:
        if not is_curve(term):
            terms.append(term)
            continue
        smooth = smooths[term[0]]
        by = (smooth.by,) if smooth.by else ()
        free = [(*by, line) for line in smooth.lines(atoms)]
        # A factor's own term spans each of its levels.
        if by and not (by[0].calls("at") and by[0].args[:1] in written):
            free.insert(0, by)
        terms += [one for one in free if frozenset(one) not in present]
        present |= set(map(frozenset, free))
    return sorted(terms, key=len)


def _spatial(call: Node, parameter: str) -> Spatial:
    coordinates, _, given = arguments(call)
    formula = Formula(" + ".join(["0", *map(as_term, coordinates)]), parameter)
    neighbors = int(given["neighbors"]) if "neighbors" in given else None
    return Spatial(formula, neighbors, given.get("smoothness", 0.5), call.text)


def _varying(bar: Node, parameter: str) -> list[Varying]:
    """The random terms of `(terms | groups)`, one for each grouping."""
    terms, offsets, inner = expand(bar.args[0])
    if len(bar.args) > 2 or offsets or inner or not terms:
        raise ValueError(
            f"({bar.text}) is no random effect. One has terms, a bar and a group, as in (1 | g)."
        )
    if curves := [term[0] for term in terms if is_curve(term)]:
        by = " For a curve in each level, write s(x, by = g)." if curves[0].calls("s") else ""
        raise ValueError(f"{curves[0].text} cannot be in a random effect: add it with +.{by}")
    formula = Formula(bar.args[0].text, parameter)
    return [Varying(formula, group, bar.value[0] == "|") for group in groups(bar.args[1])]


class Constant(NamedTuple):
    """A term, or a variable in one, that has one value in all the used cells."""

    label: str
    variables: tuple[str, ...]
    #: Such as "has one level, F,".
    state: str


class Design:
    """A formula's columns, with the levels and scaling of the data that it was bound to.

    `terms` maps each term that has columns to them. `indicator` marks the columns made of codes
    alone. `mean` and `covariance` are over the used cells, weighted by the counts.
    `constants` are what does not vary there.
    """

    def __init__(
        self,
        formula: Formula,
        variables: Mapping[str, Covariate],
        used: np.ndarray,
        counts: np.ndarray,
        statistics: Statistics,
    ) -> None:
        self.formula, self.statistics = formula, statistics
        self._fitted = FittedState()
        evaluator = self._evaluator(variables, used, counts)
        if not statistics.any(evaluator.cells.used):
            raise ValueError("no part of the data bears on this parameter. Check the records.")
        arrays = {atom: evaluator.atom(atom) for atom in formula._atoms}
        self._codings = self._code()
        self.matrix = self._matrix(evaluator, arrays)

        coded = [coding for coding in self._codings if coding.columns]
        self.columns = tuple(name for coding in coded for name in coding.names())
        for names in (self.columns, [coding.name for coding in coded]):
            if twice := [name for name, count in Counter(names).items() if count > 1]:
                raise ValueError(f"two columns would be called {twice[0]}. Rename the variable.")
        blocks = self.matrix.blocks
        self.terms = {c.name: block.columns for c, block in zip(coded, blocks, strict=True)}
        self.indicator = np.array([not c.numbers for c in coded for _ in c.columns], dtype=bool)
        self.mean, self.covariance = statistics.moments(
            *moments(blocks, evaluator.cells.used, counts)
        )
        if not (finite := np.isfinite(self.covariance.diagonal())).all():
            raise ValueError(
                f"{self.columns[finite.argmin()]} has values too large to square. Change its units."
            )
        self.constants = self._constants(arrays, evaluator.cells)

    def _constants(self, arrays: dict[Node, np.ndarray], cells: Cells) -> list[Constant]:
        """The atoms that do not vary in the used cells, and other interactions that do not."""
        found = {}
        for atom, array in arrays.items():
            if atom in self._fitted.levels:
                first, *others = self._fitted.levels[atom]
                state = "" if others else f"has one level, {label(first)},"
            else:
                used = cells.on(array.shape[:-1])[..., None]
                axes = tuple(range(array.ndim - 1))
                low, high = self.statistics.range(array, axes, where=used)
                state = f"is always {low[0]:g}" if np.allclose(low, high, 1e-14, 0) else ""
            if state:
                found[atom] = Constant(atom.label, tuple(atom.names()), state)
        constants, variances = list(found.values()), self.covariance.diagonal()
        for coding in self._codings:
            columns = self.terms.get(coding.name, slice(0))
            flat = (variances[columns] <= (1e-14 * self.mean[columns]) ** 2).all()
            if flat and len(coding.atoms) > 1 and not found.keys() & set(coding.atoms):
                names = tuple(name for atom in coding.atoms for name in atom.names())
                constants.append(Constant(coding.name, names, "does not vary"))
        return constants

    def differs(self, one: Mapping[str, Covariate], other: Mapping[str, Covariate]) -> np.ndarray:
        """Where any part of the formula has other values for two sets of variables of one axis.

        The sets must share their levels, which need not be those of the fit.
        """
        fitted = FittedState({name: one[name].levels for name in one}, {}, self._fitted.constants)
        found = np.zeros(1, bool)
        with np.errstate(all="ignore"):
            sides = [Evaluator(own, Cells(np.zeros(1, bool)), fitted) for own in (one, other)]
            for atom in (*self.formula._atoms, *self.formula._offsets):
                first, second = (side.uncoded(atom) for side in sides)
                found = found | (first != second).any(-1)
        return found

    @property
    def factors(self) -> set[str]:
        """The variables that are factors, or that the formula makes factors from."""
        return {name for atom in self._fitted.levels for name in atom.names()}

    def evaluate(self, variables: Mapping[str, Covariate], used: np.ndarray) -> Matrix:
        """The matrix on new data. A used cell where it would not be known raises `CellError`."""
        with _errors_for(self.formula.parameter):
            evaluator = self._evaluator(variables, used)
            arrays = {atom: evaluator.atom(atom) for atom in self.formula._atoms}
            return self._matrix(evaluator, arrays)

    def numbers(
        self, variables: Mapping[str, Covariate], used: np.ndarray, term: object, count: int = 2
    ) -> list[np.ndarray]:
        """The coordinates of a smooth or a field, which is the `term`, on any data.

        Each is on its own axes of the grid, and is NaN where it has no value. In a `used` cell,
        that raises `CellError`.
        """
        with _errors_for(self.formula.parameter):
            evaluator, found = self._evaluator(variables, used), []
            for atom in self.formula._atoms[:count]:
                if atom in self._fitted.levels:
                    raise ValueError(
                        f"{term} needs numbers, but {atom.label} is text or a factor "
                        f"({listing(map(label, self._fitted.levels[atom]), 5)})."
                    )
                evaluator.atom(atom)
                values = evaluator.uncoded(atom)[..., 0]
                found.append(np.where(np.isfinite(values), values, np.nan))
            return found

    def last_atom(
        self, variables: Mapping[str, Covariate], used: np.ndarray
    ) -> tuple[np.ndarray, Sequence[object] | None]:
        """A smooth's `by` on any data: numbers, or a factor's codes and levels. 0 where unknown."""
        atom = self.formula._atoms[-1]
        with _errors_for(self.formula.parameter):
            values, levels = (
                self._evaluator(variables, used).atom(atom),
                self._fitted.levels.get(atom),
            )
        return (values[..., 0] if levels is None else values), levels

    def free_part(self, term: Smoothing, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Which columns make up the unpenalised part of a smooth, in a `level` of its `by`.

        These are a row of 0 and 1 for its constant, and one for its slope in each coordinate.
        Only the smooth of a numeric `by` has a constant.
        """

        def columns(*atoms: Node) -> np.ndarray:
            found = np.zeros(len(self.columns))
            for coding in self._codings:
                if set(coding.atoms) == set(atoms) and coding.columns:
                    places = coding.places([level] if coding.levels else [])
                    found[self.terms[coding.name]][places] = 1
            return found

        atoms, by = self.formula._atoms, (term.by,) if term.by else ()
        scales = any(one not in self._fitted.levels and not one.calls("at") for one in by)
        common = [one for one in self.formula.latent if isinstance(one, Smoothing) and not one.by]
        taken = {line for one in common for line in one.lines(atoms)}
        slopes = np.zeros((len(term.coordinates), len(self.columns)))
        for row, line in zip(slopes, term.lines(atoms), strict=False):
            row += columns(*by, line)
            if by and not scales and line not in taken:  # The levels have contrasts with it.
                row += columns(line)
        constant = columns(*by) if scales else np.zeros(len(self.columns))
        return constant, slopes

    def check_lines(self) -> None:
        """Refuse a smooth's straight line if the other columns can stand in for it."""
        lines = [c for c in self._codings if c.columns and any(a.calls(LINEAR) for a in c.atoms)]
        if not lines:
            return
        spread = np.sqrt(self.covariance.diagonal().clip(0))
        spread = np.where(spread > 1e-12 * np.abs(self.mean), spread, np.inf)
        correlations = self.covariance / spread / spread[:, None]
        rank = np.linalg.matrix_rank(correlations, 1e-10, hermitian=True)
        for coding in lines:
            others = np.delete(np.arange(len(spread)), own := self.terms[coding.name])
            block = correlations[np.ix_(others, others)]
            without = np.linalg.matrix_rank(block, 1e-10, hermitian=True) if len(others) else 0
            if rank - without < own.stop - own.start:
                raise ValueError(
                    f"{self.formula.parameter}: a smooth has its own straight line, {coding.name}, "
                    f"which is confounded with the other terms of {self.formula.text}. Leave out "
                    "any term that is a line, a polynomial or a factor of the same variable, and "
                    "any level of `by` that has only one value of it."
                )

    def columns_of(self, term: str) -> slice | None:
        """The columns of a term, however it is spaced or ordered, or of one column by its name."""
        if term in self.terms:
            return self.terms[term]
        if term in self.columns:
            return slice(at := self.columns.index(term), at + 1)
        try:
            terms, *_ = expand(parse(term))
        except ValueError:
            return None
        wanted = [set(atoms) for atoms in terms if atoms or len(terms) == 1]
        names = [coding.name for coding in self._codings if [set(coding.atoms)] == wanted]
        return self.terms.get(names[0]) if names else None

    def _evaluator(
        self, variables: Mapping[str, Covariate], used: np.ndarray, counts: np.ndarray | None = None
    ) -> Evaluator:
        """For the data of the fit, which have `counts`, or for new data, which are in memory."""
        for name in self.formula.variables:
            if name not in variables:
                others = [str(other) for other in variables]
                raise ValueError(
                    f"there is no variable {name!r}.{nearest(name, others)} "
                    f"Available: {listing(others, 100)}."
                )
        rank = max([np.ndim(used), 1, *(one.values.ndim for one in variables.values())])
        statistics = IN_MEMORY if counts is None else self.statistics
        cells = Cells(np.array(used, dtype=bool, ndmin=rank, copy=None), statistics)
        needed = {name: variables[name] for name in self.formula.variables}
        return Evaluator(needed, cells, self._fitted, counts)

    def _code(self) -> list[Coding]:
        """Each term's contrasts, which depend on which of the atoms are factors."""
        atoms, terms, levels = self.formula._atoms, self.formula._terms, self._fitted.levels
        # The main effect that a smooth brings is needless beside an interaction of factors with it.
        crossed = {a for term in terms if len(term) > 1 and levels.keys() >= {*term} for a in term}
        written = self.formula._written
        terms = [
            term for term in terms if term in written or len(term) != 1 or term[0] not in crossed
        ]
        position = {atom: i for i, atom in enumerate(atoms)}
        # A factor's own term spans each of its levels, so at(x, level):f has contrasts in f.
        spanned = [(one,) for one in atoms if one.calls("at") and one.args[:1] in terms]
        spanned = [term for term in spanned if term not in terms]
        coded = codings(
            tuple(tuple(position[atom] for atom in term) for term in [*spanned, *terms]),
            frozenset(position[atom] for atom in levels),
        )[len(spanned) :]
        return [
            Coding(term, [{atoms[i]: group[i] for i in group} for group in groups], levels)
            for term, groups in zip(terms, coded, strict=True)
        ]

    def _matrix(self, evaluator: Evaluator, arrays: dict[Node, np.ndarray]) -> Matrix:
        blocks, start = [], 0
        for coding in self._codings:
            block = coding.block(arrays, evaluator.cells, start, learn=evaluator.counts is not None)
            start = block.columns.stop
            if start > MAX_COLUMNS:
                raise too_many_columns(coding.name)
            if coding.columns:
                blocks.append(block)
        offset = None
        for node in self.formula._offsets:
            values = evaluator.atom(node)[..., 0]
            offset = values if offset is None else offset + values
        return Matrix(blocks, offset, list(evaluator.cells.known.values()))
