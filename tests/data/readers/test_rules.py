"""Tables pasted from Markdown or a database's console, whose rules are not records."""

import io

import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from ecojax.data import read_captures, read_surveys

Y = [[1, 0, 1], [0, 0, 1], [0, 1, 0]]
BARS = "| site | y1 | y2 | y3 |\n{}\n| A | 1 | 0 | 1 |\n| B | 0 | 0 | 1 |\n| C | 0 | 1 | 0 |\n"
SPACES = "site y1 y2 y3\n{}\nA 1 0 1\nB 0 0 1\nC 0 1 0\n"
COMMAS = SPACES.replace(" ", ",")
BORDER = "+------+----+----+----+"
TABLES = {
    "markdown": BARS.format("|---|---|---|---|"),
    "markdown, aligned": BARS.format("|:---|---:|:---:|-----|"),
    "markdown, single dashes": BARS.format("| - | - | - | - |"),
    "org": BARS.format("|------+----+----+----|"),
    "mysql": f"{BORDER}\n{BARS.format(BORDER)}{BORDER}\n3 rows in set (0.00 sec)\n",
    "grid": BARS.replace("\n{}", "").replace("\n", f"\n{BORDER}\n"),
    "psql": SPACES.replace(" ", " | ").format("-----+----+----+---") + "(3 rows)\n",
    "sqlite": SPACES.format("---- -- -- --"),
    "sqlcmd": COMMAS.format("----,--,--,--") + "\n(3 rows affected)\n",
    "underlined": SPACES.format("-" * 13),
    "underlined, with commas": COMMAS.format("=" * 13),
    "rst": "{0}\n{1}{0}\n".format("==== == == ==", SPACES.format("==== == == ==")),
}


@pytest.mark.parametrize("read", [read_captures, read_surveys])
@pytest.mark.parametrize("name", TABLES)
def test_rules_are_not_records(read, name):
    data = read(io.StringIO(TABLES[name]))
    assert_array_equal(data.y, Y)
    assert data.covariates["site"].tolist() == ["A", "B", "C"]
    assert "without the table's rules" in repr(data)


def test_a_rule_over_strings_a_long_table_and_a_frame():
    assert_array_equal(read_captures(io.StringIO("ch\n---\n101\n001\n010\n")).y, Y)
    long = "site|visit|y\n---|---|---\nA|1|0\nA|2|3\nB|1|1\n"
    assert_array_equal(read_surveys(io.StringIO(long)).y, [[0, 3], [1, nan]])
    assert_array_equal(read_surveys(pd.read_csv(io.StringIO(TABLES["markdown"]), sep="|")).y, Y)


def test_a_rule_that_recurs_in_a_long_file():
    page = "--,--,--\n" + "1,0,1\n0,0,1\n0,1,0\n" * 300
    assert_array_equal(read_surveys(io.StringIO("y1,y2,y3\n" + page * 3)).y, Y * 900)


def test_lines_keep_their_numbers():
    with pytest.raises(ValueError, match='line 6: "x"'):
        read_surveys(io.StringIO(TABLES["mysql"].replace("C | 0", "C | x")))


@pytest.mark.parametrize(("gap", "last"), [("-", "0"), ("--", "--")])
def test_dashes_that_could_be_gaps_stay_a_record(gap, last):
    text = f"y1,y2\n{gap},{gap}\n1,0\n1,{last}\n"
    with pytest.warns(UserWarning, match="row of dashes"):
        assert len(read_surveys(io.StringIO(text))) == 3
    assert_array_equal(read_surveys(io.StringIO(text), na_values=[gap]).y[:2], [[nan, nan], [1, 0]])


@pytest.mark.parametrize(
    ("text", "row"),
    [("---\n101\n001\n", 0), ("site,y1,y2,y3\nA,-,-,-\nB,1,0,1\n", 0), ("ch\n101\n---\n001\n", 1)],
)
def test_a_site_that_was_never_surveyed_is_kept(text, row):
    assert_array_equal(read_surveys(io.StringIO(text)).y[row], [nan] * 3)


def test_dashes_beside_plus_signs_are_codes():
    birds = read_captures(
        io.StringIO("y1,y2\n+-,--\n++,0\n"), history="y", states=["++", "+-", "--"]
    )
    assert_array_equal(birds.y, [[2, 3], [1, 0]])
