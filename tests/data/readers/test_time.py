"""Labels of time: their order, their spacing, and occasions that were not surveyed.

Warnings are errors in these tests, so a reading that expects none is also shown to be silent.
"""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import ecojax as ej
from tests.helpers.reading import captures, surveys

Y = [[1, 1, 0, 0], [0, 1, 1, 1]]
EVEN = [
    "11_19 12_19 01_20 02_20",
    "19_11 19_12 20_01 20_02",
    "Nov-19 Dec-19 Jan-20 Feb-20",
    "19-Nov 19-Dec 20-Jan 20-Feb",
    "2019-11 2019-12 2020-01 2020-02",
    "11/2019 12/2019 1/2020 2/2020",
    "201911 201912 202001 202002",
    "y2019m11 y2019m12 y2020m01 y2020m02",
    "y_May19 y_Jun19 y_Jul19 y_Aug19",
    "November December January February",
    "21-May 28-May 4-Jun 11-Jun",
    "w51 w52 w1 w2",
    "2019-W51 2019-W52 2020-W01 2020-W02",
    "wk52_2020 wk53_2020 wk1_2021 wk2_2021",
    "2019Q3 2019Q4 2020Q1 2020Q2",
    "spring_2019 autumn_2019 spring_2020 autumn_2020",
    "1998/99 1999/00 2000/01 2001/02",
    "98-99 99-00 00-01 01-02",
    "y98 y99 y00 y01",
]


def wide(names, y=Y):
    return "\n".join([",".join(names), *(",".join(map(str, row)) for row in y)])


def log(labels, y=Y, name="occasion"):
    rows = [f"a{i},{t}" for i, row in enumerate(y) for t, v in zip(labels, row, strict=True) if v]
    return "\n".join([f"id,{name}", *rows])


def long(labels):
    cells = [(i, t, v) for i, row in enumerate(Y) for t, v in zip(labels, row, strict=True)]
    return "\n".join(["site,season,visit,y", *(f"s{i},{t},1,{v}" for i, t, v in cells)])


@pytest.mark.parametrize("labels", [text.split() for text in EVEN], ids=EVEN)
def test_periods_are_read_in_order_of_time(labels):
    assert captures(wide(labels), header=True).y.tolist() == Y
    assert captures(wide(labels), header=True, history=labels).y.tolist() == Y
    assert captures(log(labels)).y.tolist() == Y
    assert surveys(long(labels)).y[..., 0].tolist() == Y


@pytest.mark.parametrize("labels", [s.split() for s in EVEN if "19" in s], ids=str)
def test_periods_with_a_year_survive_an_alphabetical_sort(labels):
    frame = pd.DataFrame(Y, columns=labels)
    assert ej.read_captures(frame[sorted(labels)]).y.tolist() == Y
    rows = pd.read_csv(io.StringIO(log(labels)), dtype=str).sort_values("occasion", kind="stable")
    birds = ej.read_captures(rows)
    assert birds.y[np.argsort(birds.covariates["id"].to_numpy())].tolist() == Y


def test_weeks_in_the_headed_format():
    assert captures("H:w51 H:w52 H:w1 H:w2 S:\n1 1 0 0 1\n0 1 1 1 1").y.tolist() == Y


def test_more_than_a_year_of_months():
    names = pd.date_range("2019-05-01", periods=13, freq="MS").strftime("%b-%y")
    y = np.eye(13, dtype=int)
    birds = captures(wide(names, y))
    assert_array_equal(birds.y, y)
    assert birds.occasions == tuple(names)


@pytest.mark.parametrize(
    ("labels", "intervals", "missing"),
    [
        ("2019-05 2019-06 2019-09 2020-05", "1, 3, 8", "2019-07"),
        ("May Jun Aug Sep", "1, 2, 1", "Jul"),
        ("Nov-19 Jan-20 Feb-20 Mar-20", "2, 1, 1", "Dec-19"),
        ("2001/02 2002/03 2004/05 2005/06", "1, 2, 1", "2003/04"),
        ("2019-W50 2019-W52 2020-W01 2020-W02", "2, 1, 1", "2019-W51"),
    ],
)
def test_uneven_periods_warn(labels, intervals, missing):
    labels, words = labels.split(), rf"unsurveyed=\['{missing}'.*intervals=\[{intervals}\]"
    with pytest.warns(UserWarning, match=words):
        captures(log(labels))
    with pytest.warns(UserWarning, match=words):
        ej.Captures(Y, occasions=labels)
    with pytest.warns(UserWarning, match=rf"unsurveyed=\['{missing}'"):
        surveys(long(labels))
    assert captures(log(labels), intervals=1).y.tolist() == Y


def test_columns_that_may_run_across_new_year_warn():
    months = [f"m{(k + 6) % 12 + 1}" for k in range(12)]
    with pytest.warns(UserWarning, match="New Year.*history="):
        captures(wide(months, np.eye(12, dtype=int)))
    assert_array_equal(captures(wide(months, np.eye(12, dtype=int)), history=months).y, np.eye(12))
    with pytest.warns(UserWarning, match="not that of the file"):
        captures(wide(["s3", "s4", "s1", "s2"]))


def test_weeks_in_a_log_whose_rows_do_not_show_their_order():
    with pytest.warns(UserWarning, match="order 51, 52, 1, 2.*occasions="):
        captures(log([51, 52, 1, 2], np.eye(4), "week"))


def test_seasons_whose_words_and_rows_show_no_order():
    with pytest.warns(UserWarning, match="do not show their order"):
        surveys(long(["after", "before", "during", "later"]))
    assert surveys(long(["pre", "burn", "post", "late"])).y[..., 0].tolist() == Y


def test_listed_numbers_are_sorted_with_a_warning_unless_they_wrap():
    with pytest.warns(UserWarning, match="numeric order"):
        birds = captures(wide(["y1", "y2", "y3", "y4"]), history=["y3", "y1", "y2", "y4"])
    assert birds.y.tolist() == Y
    birds = captures(wide(["w1", "w2", "w51", "w52"]), history=["w51", "w52", "w1", "w2"])
    assert birds.y.tolist() == [[0, 0, 1, 1], [1, 1, 0, 1]]


def test_listed_visits_keep_their_order():
    names = ["11_19", "12_19", "01_20", "02_20"]
    assert surveys(wide(names), response=names).y.tolist() == Y
    assert surveys(wide(names), response=names, seasons=2).y.reshape(2, 4).tolist() == Y
    names = ["y1_1", "y2_1", "y1_2", "y2_2"]
    assert surveys(wide(names), response=names).y.reshape(2, 4).tolist() == Y
    with pytest.warns(UserWarning, match="response="):
        surveys(wide(names))


@pytest.mark.parametrize(
    "names",
    [
        "y1_19 y2_19 y1_20 y2_20",
        "y99_1 y99_2 y00_1 y00_2",
        "y_Dec19_1 y_Dec19_2 y_Jan20_1 y_Jan20_2",
        "y_1_Dec19 y_2_Dec19 y_1_Jan20 y_2_Jan20",
        "y_2011-12_1 y_2011-12_2 y_2012-13_1 y_2012-13_2",
        "y_spring19_v1 y_spring19_v2 y_autumn19_v1 y_autumn19_v2",
    ],
)
def test_a_season_and_a_visit_in_each_name(names):
    assert surveys(wide(names.split())).y.tolist() == np.reshape(Y, (2, 2, 2)).tolist()


def test_a_prefix_can_name_the_visit():
    sites = surveys(wide(["v1_19", "v1_20", "v2_19", "v2_20"]), response="v")
    assert sites.y[0].tolist() == [[1, 0], [1, 0]]
    assert sites.seasons == (19, 20)


def test_ragged_seasons_keep_their_numbers():
    sites = surveys(wide(["y.1.1", "y.2.1", "y.2.2", "y.3.2"]))
    assert_array_equal(sites.y[1], [[0, nan], [1, 1], [nan, 1]])


NESTED = "{},ring,night\n2019,a,2\n2020,a,1\n2019,b,1\n2020,c,2\n2021,b,2\n2021,c,1\n"


@pytest.mark.parametrize("name", ["year", "Session", "Jahr"])
def test_occasions_within_years(name):
    text = NESTED.format(name).replace("night", "occasion")
    with pytest.raises(ValueError, match=rf"occasion=\['{name}', 'occasion'\]"):
        captures(text)
    assert captures(text, occasion=name).y.tolist() == [[1, 1, 0], [1, 0, 1], [0, 1, 1]]
    for columns in ([name, "occasion"], ["occasion", name]):
        birds = captures(text, occasion=columns)
        assert birds.y.tolist() == [[0, 1, 1, 0, 0, 0], [1, 0, 0, 0, 0, 1], [0, 0, 0, 1, 1, 0]]
        assert birds.intervals.tolist() == [0, 1, 0, 1, 0]
    assert captures(text, occasion="occasion").y.shape == (3, 2)


def test_sessions_are_found_without_a_telling_name_or_years():
    text = NESTED.format("Kampagne").replace("night", "occasion").replace("2019", "2018")
    with pytest.warns(UserWarning, match="within `Kampagne`"):
        captures(text.replace("2018", "K1").replace("2020", "K2").replace("2021", "K3"))
    with pytest.raises(ValueError, match="within `Kampagne`"):
        captures(
            text.replace(",a,", "-05-20,a,").replace(",b,", "-05-21,b,").replace(",c,", "-05-22,c,")
        )


def test_real_ovenbirds_are_not_folded(shared):
    path = shared / "data" / "ovenbird_captures_multi.csv"
    with pytest.raises(ValueError, match="within `year`"):
        ej.read_captures(path)
    rows = pd.read_csv(path)
    assert ej.read_captures(path, occasion="year").y.sum() == len(rows.groupby(["animal", "year"]))


def test_a_year_and_a_month_in_two_columns():
    text = "id,month,year\na,Dec,2019\na,Jan,2020\nb,Feb,2020\n"
    birds = captures(text, occasion=["month", "year"])
    assert birds.occasions == ("2019-12", "2020-01", "2020-02")
    assert birds.intervals.tolist() == [1, 1]
    sites = surveys(
        text.replace("id", "site").replace("\n", ",0\n").replace("r,0", "r,y"),
        seasons=["year", "month"],
    )
    assert sites.seasons == birds.occasions


def test_columns_numbered_within_years_warn():
    with pytest.warns(UserWarning, match=r"intervals=\[0, 1, 0\]"):
        captures(wide(["y2019_1", "y2019_2", "y2020_1", "y2020_2"]))


GAP = [[1, nan, 1, 0, 0], [0, nan, 1, 1, 1]]
YEARS = [2001, 2003, 2004, 2005]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (wide([f"y{year}" for year in YEARS]), {"unsurveyed": [2002]}),
        (log(YEARS), {"unsurveyed": 2002}),
        (log(YEARS), {"unsurveyed": [2002], "occasions": range(2001, 2006)}),
        ("ch\n1100\n0111", {"unsurveyed": [2]}),
        ("ch\n1100\n0111", {"unsurveyed": [2002], "occasions": range(2001, 2006)}),
        ("1100 1;\n0111 1;", {"unsurveyed": [2002], "occasions": YEARS}),
        ("H: H: H: H: S:\n1 1 0 0 1\n0 1 1 1 1", {"unsurveyed": [2]}),
        ("y1,y2,y3,y4,y5\n1,0,1,0,0\n0,0,1,1,1", {"unsurveyed": [2]}),
        (log(["2001/02", "2003/04", "2004/05", "2005/06"]), {"unsurveyed": [2002]}),
        (log(["Nov-19", "Jan-20", "Feb-20", "Mar-20"]), {"unsurveyed": ["Dec-19"]}),
        (log(["Nov-19", "Jan-20", "Feb-20", "Mar-20"]), {"unsurveyed": ["2019-12"]}),
        (log([f"{year}-06-01" for year in YEARS]), {"unsurveyed": [2002]}),
        (wide(["w51", "w1", "w2", "w3"]), {"unsurveyed": [52]}),
    ],
)
def test_unsurveyed_occasions(text, options):
    birds = captures(text, **options)
    assert_array_equal(birds.y, GAP)
    assert birds.intervals.tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (wide([f"y.{year}.1" for year in YEARS]), {"unsurveyed": [2002]}),
        (long(YEARS), {"unsurveyed": [2002]}),
        (long(YEARS).replace(",visit,y", ",v,y1"), {"unsurveyed": [2002], "seasons": "season"}),
        ("1100 1;\n0111 1;", {"unsurveyed": [2], "seasons": 4}),
    ],
)
def test_unsurveyed_seasons(text, options):
    assert_array_equal(surveys(text, **options).y[..., 0], GAP)


def test_an_unsurveyed_session():
    text = NESTED.format("year").replace("2021", "2022")
    with pytest.raises(ValueError, match=r"unsurveyed=\[2021\]"):
        captures(text, occasion=["year", "night"])
    birds = captures(text, occasion=["year", "night"], unsurveyed=[2021])
    assert_array_equal(birds.y[1], [1, 0, 0, 0, nan, 0, 1])
    assert birds.intervals.tolist() == [0, 1, 0, 1, 1, 0]


def test_covariates_follow_unsurveyed_occasions():
    text = "y2001,y2003,y2004,rain2001,rain2002,rain2003,m2001,m2003,m2004\n1,0,1,1,2,3,4,5,6"
    birds = captures(text, unsurveyed=[2002])
    assert_array_equal(birds.covariate("rain"), [[1, 2, 3, nan]])
    assert_array_equal(birds.covariate("m"), [[4, nan, 5, 6]])
    sites = surveys(long(YEARS).replace("season", "year"), seasons="year", unsurveyed=[2002])
    assert sites.covariate("year").ravel().tolist() == [2001, 2002, 2003, 2004, 2005]


def test_a_missed_year_is_suggested_first():
    with pytest.raises(ValueError, match=r"unsurveyed=\[2002\].*occasions=.*nothing.*intervals="):
        captures(log(YEARS))
    with pytest.raises(ValueError, match=r"unsurveyed=\[2002\]"):
        surveys(long(YEARS))
    with pytest.warns(UserWarning, match=r"unsurveyed=\[2002\]"):
        ej.Surveys(np.zeros((1, 4, 2)), seasons=YEARS)


@pytest.mark.parametrize(
    ("text", "unsurveyed", "words"),
    [
        (log(YEARS), 2003, "line 3.*detection in 2003"),
        (log(YEARS), 2, "no time near"),
        ("ch\n1100\n0111", 2002, "positions from 1 to 5"),
    ],
)
def test_unsurveyed_must_fit_the_records(text, unsurveyed, words):
    with pytest.raises(ValueError, match=words):
        captures(text, unsurveyed=unsurveyed)


@pytest.mark.parametrize("times", [("07:15:00", "17:40:30"), ("7:15 am", "5:40:30 PM")])
def test_times_of_day_are_hours(times):
    text = "site,y,start\nA,1,{}\nA,0,{}\nB,0,NA".format(*times)
    assert_allclose(surveys(text).covariate("start"), [[7.25, 17.675], [nan, nan]])
    assert surveys(text, factors=["start"]).covariate("start")[0, 0] == times[0]


def test_times_of_day_as_objects_and_their_faults():
    sites = ej.Surveys([[0, 1]], covariates={"t": [[datetime.time(6, 30), datetime.time(9)]]})
    assert sites.covariate("t").tolist() == [[6.5, 9]]
    with pytest.raises(ValueError, match=r'line 4: "7:75".*time of day'):
        surveys("site,y,t\nA,1,6:15\nA,0,6:30\nB,0,7:75")
    with pytest.warns(UserWarning, match="midnight"):
        surveys("site,y,t\nA,1,23:15\nA,0,00:30\nB,0,22:00")
    with pytest.warns(UserWarning, match="hours"):
        surveys("site,y,start\nA,1,0715\nA,0,0930\nB,0,1005")
