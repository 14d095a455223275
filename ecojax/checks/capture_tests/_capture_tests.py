"""Goodness of fit of the time-dependent capture-recapture models, from contingency tables.

These are the tests of the programs RELEASE and U-CARE, and they need no fit. This module splits
the animals into groups and adds up the tables that `_components` makes for each.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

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
#: The labels of a group, or of a row of a result.
Key = tuple[Label, ...]
Table = TypeVar("Table")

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
    names, groups = _tables_by_group(captures, by, _components.cjs_tables)
    return _totals(names, groups, list(_components.CJS), ["occasion"] if by_occasion else [])


def multistate_tests(
    captures: Captures | npt.ArrayLike, *, by: By = None, by_occasion: bool = False
) -> pd.DataFrame:
    """Test the multistate model in which everything varies with time and state (JMV).

    The rows are `3G.SR`, `3G.Sm`, `WBWA`, `M.ITEC`, `M.LTEC` and `overall`. The columns and the
    arguments are those of `cjs_tests`, and `by_occasion` splits the first three by state too.
    """
    names, groups = _tables_by_group(captures, by, _components.multistate_tables)
    places = ["occasion", "state"] if by_occasion else []
    return _totals(names, groups, list(_components.MULTISTATE), places)


def signed_tests(captures: Captures | npt.ArrayLike, *, by: By = None) -> pd.DataFrame:
    """Test for one direction of misfit on all occasions, with more power than 3.SR and 2.CT.

    The columns are `z`, Cochran, Mantel and Haenszel's statistic, and `p_value`. For `transience`,
    z is positive if new animals are seen again less often than old ones, and the test is
    one-sided. For `trap_dependence` it is negative if animals are trap-happy and positive if they
    are trap-shy, and the test is two-sided. With nothing to test, z is NaN and `p_value` is 1.
    On all but large data the p-value is exact. The arguments are those of `cjs_tests`.
    """
    names, groups = _tables_by_group(captures, by, _components.signed_tables)
    rows = {}
    for key, pairs in groups.items():
        rows[*key, "transience"] = common_direction([p[0] for p in pairs], two_sided=False)
        rows[*key, "trap_dependence"] = common_direction([p[1] for p in pairs], two_sided=True)
    index = _ordered_index(list(rows), [*names, "component"])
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


def _totals(
    names: list[str], groups: dict[Key, list[TestedTable]], components: list[str], places: list[str]
) -> pd.DataFrame:
    """The tables' chi-squares, added up by group and component.

    `names` are the covariates that make the groups. `places` names the further levels to split by,
    which are "occasion" and "state". Without them, each group gets a row for its overall test.
    """
    rows: dict[Key, list[TestedTable]] = {}
    for key, tables in groups.items():
        if places:
            for table in sorted(tables, key=lambda table: components.index(table.component)):
                rows.setdefault((*key, table.component, *table.place), []).append(table)
        else:
            rows |= {(*key, c): [t for t in tables if t.component == c] for c in components}
            rows[*key, OVERALL] = tables
    statistic = np.array([sum(t.outcome.statistic for t in row) for row in rows.values()], float)
    df = np.array([sum(t.outcome.df for t in row) for row in rows.values()], np.int64)
    p_value = np.where(df > 0, chdtrc(np.maximum(df, 1), statistic), 1.0)
    columns: dict[str, npt.ArrayLike] = {"statistic": statistic, "df": df, "p_value": p_value}
    if places:
        tested = [[table for table in row if table.outcome.df] for row in rows.values()]
        columns["signed"] = [_signed_root(row) for row in tested]
        columns["test"] = [", ".join(sorted({t.outcome.test for t in r})) or "none" for r in tested]
    return pd.DataFrame(columns, _ordered_index(list(rows), [*names, "component", *places]))


def _signed_root(tables: list[TestedTable]) -> float:
    """The signed roots of the tables' chi-squares, combined into one z by Stouffer's method."""
    roots = [table.sign * np.sqrt(table.outcome.statistic) for table in tables]
    return sum(roots) / np.sqrt(len(roots)) if roots else np.nan


def _tables_by_group(
    captures: Captures | npt.ArrayLike, by: By, tables_of: Callable[[Captures], Iterable[Table]]
) -> tuple[list[str], dict[Key, list[Table]]]:
    """The covariates that `by` names, and the tables of each group, then of all under "sum"."""
    if not isinstance(captures, Captures):
        if isinstance(captures, Records | str) or not hasattr(captures, "__len__"):
            raise ValueError(
                "`captures` must be Captures or an array of histories, not "
                f"{type(captures).__name__}. read_captures makes them from a file or a data frame."
            )
        captures = Captures(captures)
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not names:
        return [], {(): list(tables_of(captures))}
    groups = {key: list(tables_of(animals)) for key, animals in _split(captures, names, by)}
    for key in groups:
        for name, level in zip(names, key, strict=True):
            if level in (SUM, OVERALL):
                raise ValueError(
                    f"`{name}` has a level called {level!r}, which labels totals here. Rename it."
                )
    groups[(SUM,) * len(names)] = [table for tables in groups.values() for table in tables]
    return [str(name) for name in names], groups


def _split(captures: Captures, names: Sequence[object], by: By) -> Iterator[tuple[Key, Captures]]:
    """The animals with each combination of the named covariates' values, in order."""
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
    for row in sorted(first, key=lambda row: [column[row] for column in columns]):
        key = tuple(
            label(column[row]) if known is None else known[int(column[row])]
            for column, known in zip(columns, levels, strict=True)
        )
        animals = copy.copy(captures)
        animals._keep(np.flatnonzero(group == group[row]))
        yield key, animals


def _column(captures: Captures, name: object) -> np.ndarray:
    """Each row's value of a covariate, which must be known and constant in time."""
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


def _ordered_index(keys: Sequence[Key], names: Sequence[str | None]) -> pd.Index:
    """An index whose levels keep the order of `keys`, in which labels of any type may be mixed."""
    columns = [np.array([key[i] for key in keys], object) for i in range(len(names))]
    if len(names) == 1:
        return pd.Index(columns[0].tolist(), name=names[0])
    coded = [pd.factorize(column) for column in columns]
    levels = [pd.Index(level.tolist()) for _, level in coded]
    return pd.MultiIndex(levels, [codes for codes, _ in coded], names=names)
