"""Parsing of single cells and names: the ways in which people write gaps, numbers and dates."""

import datetime
import re
import unicodedata
from typing import Any

import numpy as np

GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "null", "<na>", "nat", ".", "-", "--", "---", "?"}
    | {"\u2013", "\u2014", "#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#null!", "\\n"}
    | {"#name?", "#nv", "missing"}
)
NUMERIC_GAPS = frozenset({"none", "nd", "n.d.", "n/d", "ns", "unknown", "unk", "no data", "*"})
"""Gaps among numbers, but possibly levels among labels."""
TRUTHS = {"true": 1, "false": 0, "yes": 1, "no": 0, "present": 1, "absent": 0}
HISTORY_NAMES = ("ch", "history", "histories", "capture_history", "encounter_history", "eh")
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)

NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,' ]\d+)*[.,]?|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_TIME = r"(?:[T ,]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?)?"
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(rf"{_PART}([-/., ]{{1,2}}){_PART}[-/., ]{{1,2}}(\d{{1,4}}){_TIME}", re.I | re.A)
_CLOCK = re.compile(
    r"(?:0 days )?(\d\d?)[:h](\d\d)(?::(\d\d(?:\.\d+)?))?(?: ?([ap])\.?m\.?| ?h)?", re.I | re.A
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad")) | {0x2212: "-"}
_INVISIBLE |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # Full-width forms.


def spell(value: object) -> str:
    """A cell of a frame or a workbook as the text that a CSV file would hold, with 3.0 as 3."""
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, float | np.floating) and abs(float(value)) < 1e15 and value % 1 == 0:
        return str(int(value))
    if isinstance(value, datetime.date):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def tidy(text: str) -> str:
    """Text without stray spaces or invisible characters, and in Unicode's composed form (NFC)."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def tidied(values: list[Any]) -> list[str]:
    """`tidy(spell(value))` for each value, skipping that work if all are plain ASCII text."""
    texts = values if set(map(type, values)) == {str} else list(map(spell, values))
    joined = "".join(texts)
    plain = joined.isascii() and joined.isprintable() and " " not in joined
    return texts if plain else list(map(tidy, texts))


def number(text: str, decimal: str) -> float | None:
    """Parse a number with this `decimal` mark and any marks between thousands, or give None."""
    if not NUMBER.fullmatch(text):
        return None
    whole, _, fraction = text.partition(decimal)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(?:[.,' ]\d{3})+", whole):
        whole = re.sub("[.,' ]", "", whole)
    elif decimal == "," and "," not in text:
        whole, _, fraction = text.partition(".")
    try:
        return float(f"{whole}.{fraction}" if fraction else whole)
    except ValueError:
        return None


def month(text: str) -> int | None:
    """The number from 1 of a month's English name or its abbreviation, or None."""
    word = text.casefold()
    return next((i for i, m in enumerate(MONTHS, 1) if len(word) > 2 and m.startswith(word)), None)


def date(text: str, dayfirst: bool) -> datetime.datetime | None:
    """Parse a date and any time after it, or give None. `dayfirst` settles only 01/02/2024."""
    match = _DATE.fullmatch(text) if len(text) < 50 else None
    if match is None:
        return None
    first, mark, second, third, hour, minute, seconds, half = match.groups()
    if len(first) == 4 and first.isdigit():
        year, name, day = first, second, third
    elif second.isalpha() or (first.isdigit() and (dayfirst or mark == ".")):
        day, name, year = first, second, third
    else:
        name, day, year = first, second, third
    if len(year) not in (2, 4) or not day.isdigit():
        return None
    full = int(year) if len(year) == 4 else full_year(int(year))
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
    try:
        moment = datetime.datetime(full, month(name) or int(name), int(day))
        moment = moment.replace(hour=hours, minute=int(minute or 0), second=int(seconds or 0))
    except ValueError:
        return None
    return moment if 1700 < full < 2200 else None


def hours(text: str) -> float | None:
    """A time of day, such as 07:15 or 5:40 pm, in hours since midnight."""
    match = _CLOCK.fullmatch(text)
    if match is None:
        return None
    hour, minute, second = int(match[1]), int(match[2]), float(match[3] or 0)
    if minute > 59 or second >= 60 or hour + (minute > 0) > (13 if match[4] else 24):
        return None
    if match[4]:
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    return hour + minute / 60 + second / 3600


def is_date(text: str) -> bool:
    """Whether the text is a date, in either order of day and month."""
    return bool(date(text, True) or date(text, False))


def natural(text: str) -> list[tuple[int, str]]:
    """A key for natural sort order, which puts plot2 before plot10."""
    parts = re.split(r"([0-9]+)", text.casefold())
    return [(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else (0, p) for i, p in enumerate(parts)]


def fold(name: str) -> str:
    """A name in the form in which names are compared: "Site ID" and "site.id" are "site_id"."""
    return re.sub(r"(?<=\w)[ ._-]+", "_", name.casefold())


def full_year(year: int) -> int:
    """A two-digit year with its century, as POSIX has it: 69 is 1969, and 68 is 2068."""
    return year + (1900 if year > 68 else 2000)


def is_year(number: float) -> bool:
    """Whether a number in a label could be a calendar year."""
    return 1800 < number < 2200
