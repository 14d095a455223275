"""The records of MARK's .inp format."""

import re
from collections import Counter

from ecojax.data._source import without_comments

_RECORD = re.compile(r"[\w.]+(?:\s+[-+.\d][-+.,\deE]*)+\s*;(?:\s*[\w.]+\s[^;]*;)*")
_TITLE = re.compile(r"(?![A-Z]+(?!\S))[^\W\d][^\s\d]*(?!\S)|[A-Z]+ [^\W\d]")


def is_mark(text: str, name: str) -> bool:
    """By its name, or by lines such as `0110 3;`."""
    if name.lower().endswith(".inp"):
        return not re.search(r"(?im)^[ \t]*H:", text)
    start = text[:200_000]
    try:
        start = without_comments(start + "*/", name).removesuffix("*/")
    except ValueError:
        return False
    lines = [line.strip() for line in start.split("\n") if line.strip()][:50]
    *whole, _ = " ".join(lines)[:20_000].split(";")
    ended = len(lines) == 1 or any(line.endswith(";") for line in lines)
    if (
        ended
        and len(whole) > 1
        and all(_RECORD.fullmatch(f"{record.strip()};") for record in whole)
    ):
        return True
    return sum(bool(_RECORD.fullmatch(line[:20_000])) for line in lines) * 2 > len(lines)


def declared_groups(text: str) -> int | None:
    """The number of groups that a comment at the top states."""
    found = re.search(r"(?i)groups ?= ?(\d{1,4})|\b(\d{1,4}) groups?\b", text[:2000])
    return int(found[1] or found[2]) if found else None


def records(text: str, name: str, notes: list[str]) -> tuple[list[list[str]], list[int]]:
    """The fields of each record in text without comments, and the line on which it starts."""
    rows: list[list[str]] = []
    numbers: list[int] = []
    semicolons, is_open = ";" in text, False
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip().startswith("#"):
            continue
        if not rows and _TITLE.match(line.strip()[:100]) and not _RECORD.fullmatch(line.strip()):
            notes.append(f"line {number} as a title")
            continue
        for position, part in enumerate(line.split(";")):
            is_open = is_open and semicolons and not position
            if not (fields := part.split()):
                continue
            if is_open and not _is_history(fields[0], rows[-1]):
                rows[-1] += fields
            else:
                rows.append(fields)
                numbers.append(number)
            is_open = True
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    for row, number in zip(rows, numbers, strict=True):
        if len(row) != width:
            raise ValueError(
                f'{name}, line {number}: the record "{" ".join(row)[:60]}" has {len(row)} fields '
                f"where the others have {width}. Each is a history, its counts, any covariates "
                "and a semicolon."
            )
    return rows, numbers


def _is_history(field: str, record: list[str]) -> bool:
    """Whether a line starts a new record, though the last one lacks its semicolon."""
    alike = len(field) == len(record[0]) > 3 and len(record) > 1
    return alike and bool(re.fullmatch(r"0\w+|[01]+|[A-H][A-H0.]+", field))
