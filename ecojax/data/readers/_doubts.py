"""Checks of a reading against the rest of the file, which every layout passes through.

A contradiction is a ValueError that names the option that settles it. Where the reading is right
for some real files, it is a warning. An option that the user gave is never doubted.
"""

import warnings
from typing import TypeVar

from ecojax.data._records import Records
from ecojax.data.readers import _leftovers, _suitability
from ecojax.data.readers._reading import Reading
from ecojax.data.readers.tables._table import Table

Data = TypeVar("Data", bound=Records)

_CHECKS = (
    _suitability.rounded_tags,
    _suitability.totals,
    _suitability.two_digit_counts,
    _suitability.counts_of_rows,
    _suitability.codes_for_gaps,
    _suitability.clock_numbers,
    _leftovers.sessions_in_a_log,
    _leftovers.tags_within_groups,
    _leftovers.misses_in_a_log,
    _leftovers.counted_rows,
    _leftovers.further_records,
    _leftovers.repeated_units,
    _leftovers.seasons_as_visit_columns,
    _leftovers.seasons_or_species_as_visits,
    _suitability.gaps_without_zeros,
)


def check_reading(reading: Reading) -> None:
    """Check a reading against the columns that it left over and the values that it took."""
    for check in _CHECKS:
        check(reading)


def report_doubts(data: Data, table: Table) -> Data:
    """Warn the reader's caller of each doubt, and keep them with the notes that the data print."""
    doubts = list(dict.fromkeys(table.style.doubts))
    for text in doubts:
        warnings.warn(f"{table.origin.source}: {text}", stacklevel=4)
    data._notes = (*dict.fromkeys(table.style.notes), *(f"in doubt: {text}" for text in doubts))
    return data
