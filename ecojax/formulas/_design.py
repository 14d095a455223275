"""`Formula`, which is checked text, and `Design`, which is a formula bound to the data of a fit."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._statistics import IN_MEMORY, Statistics
from ecojax.formulas._cells import Cells
from ecojax.formulas._coding import Coding, too_many_columns
from ecojax.formulas._curves import arguments, as_term
from ecojax.formulas._functions import CURVES, listing, nearest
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
    smooths, any field, and its `random` terms.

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
            self._terms = [term for term in terms if not is_curve(term)]
            fields = [_spatial(call, parameter) for call in calls if call.calls("gp")]
            if len(fields) > 1:
                raise ValueError(f"the formula has both {fields[0]} and {fields[1]}. Keep one.")
            if smooths := [call for call in calls if call.calls("s")]:
                raise ValueError(f"{smooths[0].text} is not allowed. Write bs(x, df = 5).")
            self.random = [term for bar in bars for term in _varying(bar, parameter)]
        self.latent: list[Latent] = [*fields, *self.random]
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


#: What a formula says of a latent term. It needs the variables of its `formula` as they are, and
#: those of its `group` as labels.
Latent = Varying | Spatial


def is_curve(term: tuple[Node, ...]) -> bool:
    """Whether a term is a call of s() or gp()."""
    return any(atom.calls(*CURVES) for atom in term)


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
        self, variables: Mapping[str, Covariate], used: np.ndarray, term: object
    ) -> list[np.ndarray]:
        """The coordinates of a smooth or a field, which is the `term`, on any data.

        Each is on its own axes of the grid, and is NaN where it has no value. In a `used` cell,
        that raises `CellError`.
        """
        with _errors_for(self.formula.parameter):
            evaluator, found = self._evaluator(variables, used), []
            for atom in self.formula._atoms:
                if atom in self._fitted.levels:
                    raise ValueError(
                        f"{term} needs numbers, but {atom.label} is text or a factor "
                        f"({listing(map(label, self._fitted.levels[atom]), 5)})."
                    )
                evaluator.atom(atom)
                values = evaluator.uncoded(atom)[..., 0]
                found.append(np.where(np.isfinite(values), values, np.nan))
            return found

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
