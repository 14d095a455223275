"""Labels and numbers as they appear in sentences and in printed tables."""

from collections.abc import Sequence


def listing(labels: Sequence[str], most: int = 8) -> str:
    """Labels for a sentence."""
    if len(labels) > most:
        return f"{', '.join(labels[:most])} and {len(labels) - most} more"
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))


def format_number(value: float) -> str:
    """Four decimals, or fewer or an exponent where the size calls for that."""
    if abs(value) >= 1e7 or 0 < abs(value) < 1e-3:
        return f"{value:.2e}"
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4f}"
