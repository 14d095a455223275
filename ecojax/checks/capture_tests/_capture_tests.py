"""Goodness of fit of the time-dependent capture-recapture models, from contingency tables."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
from scipy.special import chdtrc

from ecojax.checks.capture_tests import _components
from ecojax.checks.capture_tests._components import TestedTable
from ecojax.checks.capture_tests._contingency import common_direction
from ecojax.data._captures import Captures
from ecojax.data._places import variation
from ecojax.data._pool import distinct_rows
from ecojax.data._records import Records
from ecojax.data._values import Label, brief, label

By = str | Sequence[str] | None
MAX_GROUPS = 1000


OVERALL = "overall"
SUM = "sum"


def cjs_tests(
    captures: Captures | npt.ArrayLike, *, by: By = None, by_occasion: bool = False
) -> pd.DataFrame:
    """Test the Cormack-Jolly-Seber model in which survival and detection vary with time.

    The rows are `3.SR`, `3.Sm`, `2.CT`, `2.CL` and `overall`, and the columns `statistic`, `df`
    and `p_value`. Where the data leave nothing to test, `df` is 0 and `p_value` is 1.

    Args:
        captures: `Captures`, or an array of histories. States are merged.
        by: A covariate, or a list of them. Each group is tested alone, and `sum` adds them up.
        by_occasion: Give a row for each component and occasion, with the `test` used and, for
            3.SR and 2.CT, the `signed` root of the statistic. Signs are those of `signed_tests`.

    >>> birds = Captures([[1, 1, 1], [1, 1, 0], [0, 1, 1], [0, 1, 0]], counts=[30, 20, 20, 30])
    >>> cjs_tests(birds).loc["3.SR"].round(3).to_dict()
    {'statistic': 4.0, 'df': 1.0, 'p_value': 0.046}
    """
    places = ["occasion"] if by_occasion else []
    return _tests(captures, by, _components.cjs_pieces, list(_components.CJS), places)


def multistate_tests(
    captures: Captures | npt.ArrayLike, *, by: By = None, by_occasion: bool = False
) -> pd.DataFrame:
    """Test the multistate model in which everything varies with time and state (JMV).

    The rows are `3G.SR`, `3G.Sm`, `WBWA`, `M.ITEC`, `M.LTEC` and `overall`. The columns and the
    arguments are those of `cjs_tests`, and `by_occasion` splits the first three by state too.
    """
    places = ["occasion", "state"] if by_occasion else []
    return _tests(captures, by, _components.multistate_pieces, list(_components.MULTISTATE), places)


def signed_tests(captures: Captures | npt.ArrayLike, *, by: By = None) -> pd.DataFrame:
    """Test for one direction of misfit on all occasions, with more power than 3.SR and 2.CT.

    The columns are `z`, Cochran, Mantel and Haenszel's statistic, and `p_value`. For `transience`,
    z is positive if new animals are seen again less often than old ones, and the test is
    one-sided. For `trap_dependence` it is negative if animals are trap-happy and positive if they
    are trap-shy, and the test is two-sided. With nothing to test, z is NaN and `p_value` is 1.
    On all but large data the p-value is exact. The arguments are those of `cjs_tests`.
    """
    names, groups = split(as_captures(captures), by)
    tables = {key: _components.directed_tables(part) for key, part in groups.items()}
    if names:
        tables[_sum_key(names, groups)] = [pair for part in tables.values() for pair in part]
    rows = {}
    for key, pairs in tables.items():
        rows[*key, "transience"] = common_direction([p[0] for p in pairs], two_sided=False)
        rows[*key, "trap_dependence"] = common_direction([p[1] for p in pairs], two_sided=True)
    index = ordered_index(list(rows), [*names, "component"])
    return pd.DataFrame(list(rows.values()), index, ["z", "p_value"])


def c_hat(tests: pd.DataFrame) -> float:
    """The overdispersion factor: the components' summed statistic over their degrees of freedom.

    `tests` is any frame from `cjs_tests` or `multistate_tests`, or some of its rows, so that
    `c_hat(tests.drop("3.SR"))` suits a model that allows for transients. The result may be below
    1, and is NaN without degrees of freedom.
    """
    if not isinstance(tests, pd.DataFrame) or not {"statistic", "df"} <= set(tests.columns):
        raise ValueError(
            "`tests` must be a frame with the columns `statistic` and `df`. Give the result of "
            "cjs_tests or multistate_tests."
        )
    levels = (tests.index.get_level_values(i) for i in range(tests.index.nlevels))
    totals = np.sum([level.isin([OVERALL, SUM]) for level in levels], 0)
    # Rows that add up others count only where those others are absent.
    parts = tests[totals == totals.min()] if len(tests) else tests
    df = parts["df"].sum()
    return float(parts["statistic"].sum() / df) if df else np.nan


def _tests(
    captures: Any,
    by: By,
    pieces_of: Callable[[Captures], Iterable[TestedTable]],
    components: list[str],
    places: list[str],
) -> pd.DataFrame:
    names, groups = split(as_captures(captures), by)
    pieces = {key: list(pieces_of(part)) for key, part in groups.items()}
    if names:
        pieces[_sum_key(names, groups)] = [piece for part in pieces.values() for piece in part]
    rows: dict[tuple[Any, ...], list[TestedTable]] = {}
    for key, part in pieces.items():
        if places:
            for piece in sorted(part, key=lambda piece: components.index(piece.component)):
                rows.setdefault((*key, piece.component, *piece.place), []).append(piece)
        else:
            rows |= {(*key, c): [p for p in part if p.component == c] for c in components}
            rows[*key, OVERALL] = part
    statistic = np.array([sum(p.outcome.statistic for p in row) for row in rows.values()], float)
    df = np.array([sum(p.outcome.df for p in row) for row in rows.values()], np.int64)
    columns: dict[str, Any] = {
        "statistic": statistic,
        "df": df,
        "p_value": np.where(df > 0, chdtrc(np.maximum(df, 1), statistic), 1.0),
    }
    if places:
        tested = [[piece for piece in row if piece.outcome.df] for row in rows.values()]
        columns["signed"] = [_signed(row) for row in tested]
        columns["test"] = [", ".join(sorted({p.outcome.test for p in r})) or "none" for r in tested]
    return pd.DataFrame(columns, ordered_index(list(rows), [*names, "component", *places]))


def _signed(pieces: list[TestedTable]) -> float:
    roots = [piece.sign * np.sqrt(piece.outcome.statistic) for piece in pieces]
    return sum(roots) / np.sqrt(len(roots)) if roots else np.nan


def _sum_key(names: list[str], groups: Iterable[tuple[Any, ...]]) -> tuple[str, ...]:
    for key in groups:
        for name, level in zip(names, key, strict=True):
            if level in (SUM, OVERALL):
                raise ValueError(
                    f"`{name}` has a level called {level!r}, which labels totals here. Rename it."
                )
    return (SUM,) * len(names)


def as_captures(captures: Any) -> Captures:
    """`Captures` as they are, and anything else as an array of histories."""
    if isinstance(captures, Captures):
        return captures
    if isinstance(captures, Records | str) or not hasattr(captures, "__len__"):
        raise ValueError(
            f"`captures` must be Captures or an array of histories, not {type(captures).__name__}. "
            "read_captures makes them from a file or a data frame."
        )
    return Captures(captures)


def split(captures: Captures, by: By) -> tuple[list[str], dict[tuple[Label, ...], Captures]]:
    """The names in `by`, and the animals of each combination of their values, in order."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not names:
        return [], {(): captures}
    columns = [_column(captures, name) for name in names]
    if len(set(names)) < len(names):
        raise ValueError(f"`by` names a covariate twice: {brief(names)}. Give each once.")
    first, group = distinct_rows(columns)
    if len(first) > MAX_GROUPS:
        raise ValueError(
            f"`by={by!r}` makes {len(first):,} groups, and the limit is {MAX_GROUPS:,}. "
            "Cut a continuous covariate into a few classes."
        )
    levels = [captures._variables[str(name)].levels for name in names]
    groups = {}
    for row in sorted(first, key=lambda row: [column[row] for column in columns]):
        key = tuple(
            label(column[row]) if known is None else known[int(column[row])]
            for column, known in zip(columns, levels, strict=True)
        )
        groups[key] = copy.copy(captures)
        groups[key]._keep(np.flatnonzero(group == group[row]))
    return [str(name) for name in names], groups


def _column(captures: Captures, name: Any) -> np.ndarray:
    if not isinstance(name, str) or name not in captures._variables:
        raise ValueError(
            f"`by` must name a covariate, or be a list of such names, but has {brief([name])}. "
            f"The covariates: {brief(captures._variables)}. `with_covariates` adds one."
        )
    values = captures._variables[name].values
    if values.shape[1] > 1:
        change = variation(captures, captures._variables[name])
        raise ValueError(
            f"`by` needs one value an animal, but `{name}` varies over time"
            f"{f': {change}' if change else ''}. Group by its value at marking, or make it a state."
        )
    column = np.broadcast_to(values[:, 0], len(captures._y))
    if np.isnan(column).any():
        raise captures._origin.error(
            np.isnan(column).argmax(),
            f"`{name}` is missing, so this animal is in no group. Give such animals a level of "
            "their own, or leave them out.",
        )
    return column


def ordered_index(keys: Sequence[tuple[Any, ...]], names: Sequence[str | None]) -> pd.Index:
    """An index whose levels keep the order of `keys`, in which labels of any type may be mixed."""
    columns = [np.array([key[i] for key in keys], object) for i in range(len(names))]
    if len(names) == 1:
        return pd.Index(columns[0].tolist(), name=names[0])
    coded = [pd.factorize(column) for column in columns]
    levels = [pd.Index(level.tolist()) for _, level in coded]
    return pd.MultiIndex(levels, [codes for codes, _ in coded], names=names)
