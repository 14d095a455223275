"""The tables of a ready model's random effects."""

from typing import Any

import pandas as pd

from ecojax.fitted._fitted import Fitted
from ecojax.models._quantities import COLUMNS


def components(result: Fitted) -> pd.DataFrame:
    result.need_formulas("variance_components")
    sites, labels = [], list[Any]()
    for effect in result.problem.effects:
        for site, (statistic, terms) in effect.components().items():
            sites.append(site)
            labels += [(effect.parameter, effect.name, statistic, term) for term in terms]
    return _table(result, sites, labels, ["parameter", "group", "statistic", "term"])


def predicted(result: Fitted) -> pd.DataFrame:
    result.need_formulas("random_effects")
    effects = result.problem.effects
    labels = [
        (effect.parameter, effect.name, level, column)
        for effect in effects
        for level in effect.level_names
        for column in effect.columns
    ]
    sites = [effect.site for effect in effects]
    return _table(result, sites, labels, ["parameter", "group", "level", "term"])


def _table(result: Fitted, sites: list[str], labels: list[Any], names: list[str]) -> pd.DataFrame:
    table = result.estimates_of(sites) if sites else pd.DataFrame(columns=COLUMNS, dtype=float)
    # Levels in the order of the rows make the index a sorted one, which pandas can look up in.
    found = [pd.factorize(pd.Series([row[i] for row in labels], dtype=object)) for i in range(4)]
    codes, levels = zip(*found, strict=True)
    return table.set_axis(pd.MultiIndex(levels, codes, names=names))
