"""The largest inputs that are accepted."""

MAX_BYTES = 250_000_000
"""In a file, and in a workbook once unpacked."""
MAX_COLUMNS = 50_000
MAX_OCCASIONS = 10_000
"""Occasions of a capture study, or visits to a site over all seasons."""
MAX_STATES = 1_000
MAX_CELLS = 200_000_000
"""In a table, and in any array built from one."""


def check_size(source: str, rows: float, occasions: int, unit: str = "occasions") -> None:
    """Refuse records too large to hold, before they are built."""
    if occasions > MAX_OCCASIONS:
        raise ValueError(
            f"{source}: {occasions:,} {unit} are more than the limit of {MAX_OCCASIONS:,}. "
            f"Group them into fewer {unit}."
        )
    if rows * occasions > MAX_CELLS:
        raise ValueError(
            f"{source}: {rows:,.0f} rows by {occasions:,} {unit} are more than the limit of "
            f"{MAX_CELLS:,} cells. Split the data, or keep identical rows as one with a count."
        )
