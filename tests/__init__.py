"""The tests, in folders that mirror those of the source."""

from pathlib import Path

ROOT = Path(__file__).parent.parent
