"""Covariates that carry the data's keys are joined on them, and others go by position."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ecojax as ej

NAN = np.nan


def surveys(text, **options):
    return ej.read_surveys(StringIO(text), **options)


def captures(text, **options):
    return ej.read_captures(StringIO(text), **options)


def ponds(name="site", labels="BAC"):
    rows = [f"{label},{visit},{visit % 2}" for label in labels for visit in (1, 2)]
    return surveys("\n".join([f"{name},visit,y", *rows]), site=name)


HABITAT = pd.DataFrame({"site": ["A", "B", "C"], "elev": [100.0, 900.0, 500.0]})
TABLES = {
    "column": HABITAT,
    "index": HABITAT.set_index("site"),
    "column and index": HABITAT.set_index("site", drop=False),
    "index without a name": HABITAT.set_index("site").rename_axis(None),
    "name in capitals": HABITAT.rename(columns={"site": "Site"}),
    "another usual name": HABITAT.rename(columns={"site": "Site ID"}),
    "labels in lower case, with spaces": HABITAT.assign(site=["a ", "b", " c"]),
    "categories": HABITAT.astype({"site": "category"}),
    "extra rows": pd.concat([HABITAT, pd.DataFrame({"site": ["D", "D", None], "elev": [1, 2, 3]})]),
    "repeats that agree": pd.concat([HABITAT, HABITAT]),
    "mapping of lists": HABITAT.to_dict("list"),
    "mapping of columns": {name: HABITAT[[name]].to_numpy() for name in HABITAT},
    "mapping of series": dict(HABITAT.items()),
    "mapping of an indexed series": {"elev": HABITAT.set_index("site")["elev"]},
    "series from a dict": {"elev": pd.Series({"A": 100, "B": 900, "C": 500})},
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_a_table_of_sites_in_another_order(table):
    found = ponds().with_covariates(table).covariates
    assert found["elev"].tolist() == [900, 100, 500]
    assert found["site"].tolist() == ["B", "A", "C"]


def test_keywords_are_joined_too():
    data, elev = ponds(), HABITAT.set_index("site")["elev"]
    assert data.with_covariates(height=elev).covariates["height"].tolist() == [900, 100, 500]
    found = data.with_covariates(site=["A", "B", "C"], wind=[[1, 2], [3, 4], [5, 6]])
    assert found.covariate("wind").tolist() == [[3, 4], [1, 2], [5, 6]]
    assert found.covariates["site"].tolist() == ["B", "A", "C"]


@pytest.mark.parametrize("name", ["pond", "site"])
def test_the_key_has_the_name_that_the_file_gave_it(name):
    table = HABITAT.rename(columns={"site": name})
    assert ponds("pond").with_covariates(table).covariates["elev"].tolist() == [900, 100, 500]


@pytest.mark.parametrize("own", [["007", "3", "12"], [7, 3, 12]])
@pytest.mark.parametrize("given", [[3, 7, 12], [3.0, 7.0, 12.0], ["03", "07", "12"]])
def test_keys_as_numbers_on_one_side_and_text_on_the_other(own, given):
    found = ponds(labels=own).with_covariates(HABITAT.assign(site=given)).covariates
    assert found["elev"].tolist() == [900, 100, 500]
    assert found["site"].dtype == "category"


def test_labels_that_differ_only_in_case_stay_apart_where_the_data_keep_them_so():
    data = surveys("site,y1,y2\nAa,0,1\nAA,1,1\n", match_case=True)
    table = pd.DataFrame({"site": ["AA", "Aa"], "x": [1, 2]})
    assert data.with_covariates(table).covariates["x"].tolist() == [2, 1]


def test_without_a_key_or_with_the_same_keys_rows_go_by_position():
    assert ponds().with_covariates(HABITAT[["elev"]]).covariates["elev"].tolist() == [100, 900, 500]
    shuffled = HABITAT[["elev"]].iloc[[2, 0, 1]]
    assert ponds().with_covariates(shuffled).covariates["elev"].tolist() == [500, 100, 900]
    stacked = surveys("site,y1,y2\n2,0,1\n1,1,1\n2,0,0\n")
    found = stacked.with_covariates(pd.DataFrame({"site": [2, 1, 2], "year": [1, 1, 2]})).covariates
    assert found["year"].tolist() == [1, 1, 2]
    assert found["site"].dtype == "category"


def test_a_key_alone_relabels_the_rows():
    assert ponds().with_covariates(site=list("ABC")).covariates["site"].tolist() == list("ABC")


def test_a_permuted_measurement_is_no_key():
    data = ej.Surveys(np.eye(3, 2), covariates={"elev": [1, 2, 3]})
    found = data.with_covariates(pd.DataFrame({"elev": [3, 1, 2], "x": [4, 5, 6]})).covariates
    assert found.to_numpy().tolist() == [[3, 4], [1, 5], [2, 6]]


def test_labels_under_an_unknown_name_are_pointed_out():
    with pytest.warns(UserWarning, match="`water` holds each site.*rename it `site`"):
        ponds().with_covariates(HABITAT.rename(columns={"site": "water"}))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (HABITAT[:2], "no row for site C"),
        (HABITAT.assign(site=["A", "B", "X"]), "no row for site C"),
        (HABITAT.assign(site=[1, 2, 3]), "no row for site B; site A; site C"),
        ({"elev": pd.Series({"A": 1, "B": 2, "X": 3})}, "no row for C"),
        (
            pd.concat([HABITAT, HABITAT[:1].assign(elev=101)]),
            "conflicting rows for site A: `elev` is 100.0 in row 0 and 101.0 in row 3",
        ),
        (
            pd.DataFrame({"site": list("ABC"), "visit": 1, "wind": 2}),
            "no row for site B, visit 2",
        ),
    ],
)
def test_missing_and_conflicting_keys_are_refused(table, message):
    with pytest.raises(ValueError, match=message):
        ponds().with_covariates(table)


COMMUNITY = "site,species,y1,y2\nB,wren,0,1\nA,wren,1,1\nB,jay,0,0\nA,jay,1,0\n"


def test_tables_of_sites_of_species_and_of_both():
    data = surveys(COMMUNITY).with_covariates(HABITAT)
    data = data.with_covariates(pd.DataFrame({"species": ["jay", "wren"], "mass": [160, 9]}))
    pairs = pd.MultiIndex.from_product([["jay", "wren"], ["A", "B"]], names=["species", "site"])
    found = data.with_covariates(cover=pd.Series([1, 2, 3, 4], pairs)).covariates
    assert found["elev"].tolist() == [900, 100, 900, 100]
    assert found["mass"].tolist() == [9, 9, 160, 160]
    assert found["cover"].tolist() == [4, 3, 2, 1]


@pytest.mark.parametrize("indexed", [False, True])
def test_a_table_of_sites_and_visits(indexed):
    """A visit that was not made needs no row, and what is constant in a site is the site's."""
    data = surveys("site,visit,y\nB,1,0\nB,2,1\nA,2,1\n")
    table = pd.DataFrame({"visit": [2, 2, 1], "site": list("ABB"), "wind": [1, 2, 3]})
    table["elev"] = [100, 900, 900]
    found = data.with_covariates(table.set_index(["site", "visit"]) if indexed else table)
    assert_array_equal(found.covariate("wind"), [[3, 2], [NAN, 1]])
    assert found.covariates["elev"].tolist() == [900, 100]
    assert found.covariate_names == ("site", "wind", "elev")


def test_a_pivoted_table_is_joined_on_both_axes():
    wind = pd.DataFrame([[1, 2], [3, 4], [5, 6]], pd.Index(list("ABC"), name="site"))
    wind.columns = pd.Index([2, 1], name="visit")
    assert ponds().with_covariates(wind=wind).covariate("wind").tolist() == [[4, 3], [2, 1], [6, 5]]


def test_visits_that_the_reader_numbered_anew_are_joined_by_the_files_own():
    data = surveys("site,visit,y\nA,2,0\nA,4,1\nB,1,1\nB,2,0\n")
    grid = pd.MultiIndex.from_product([["A", "B"], [1, 2, 3, 4]], names=["site", "visit"])
    found = data.with_covariates(wind=pd.Series(np.arange(8), grid))
    assert found.covariate("wind").tolist() == [[1, 3], [4, 5]]


def test_weather_by_date():
    text = "site,date,y\nA,2024-05-20,0\nA,2024-05-03,1\nB,2024-05-20,1\nB,2024-06-01,0\n"
    days = pd.to_datetime(["2024-06-01", "2024-05-20", "2024-05-03", "2024-01-01"])
    found = surveys(text, visit="date").with_covariates(
        pd.DataFrame({"rain": [1, 2, 3, 4], "date": days})
    )
    assert found.covariate("rain").tolist() == [[3, 2], [2, 1]]


def test_tables_by_season():
    rows = [f"{s},{year},{v},0" for s in "BA" for year in (2019, 2020) for v in (1, 2)]
    data = surveys("\n".join(["site,year,visit,y", *rows]), seasons="year")
    data = data.with_covariates(pd.DataFrame({"year": [2020, 2019], "rain": [7, 5]}))
    table = pd.DataFrame({"site": list("AABB"), "year": [2019, 2020] * 2, "burnt": [0, 1, 2, 3]})
    assert data.covariate("rain").tolist() == [[[5], [7]]]
    assert data.with_covariates(table).covariate("burnt").tolist() == [[[2], [3]], [[0], [1]]]


LOG = "ring,year,colony\nK2,2001,n\nK1,2001,s\nK1,2002,s\nK2,2003,n\nK3,2002,n\nK4,2003,s\n"


def test_tables_of_animals_occasions_captures_and_groups():
    birds = captures(LOG)
    birds = birds.with_covariates(
        pd.DataFrame({"ring": ["K1", "K2", "K3", "K4"], "sex": list("FMFF")})
    )
    birds = birds.with_covariates(pd.DataFrame({"year": [2003, 2001, 2002], "snow": [3, 1, 2]}))
    birds = birds.with_covariates(pd.DataFrame({"colony": ["s", "n"], "area": [10, 20]}))
    weighed = pd.read_csv(StringIO(LOG)).assign(mass=[1, 2, 3, 4, 5, 6]).iloc[::-1]
    birds = birds.with_covariates(weighed)
    assert birds.covariates["sex"].tolist() == list("MFFF")
    assert birds.covariates["area"].tolist() == [20, 10, 20, 10]
    assert birds.covariates["colony"].tolist() == list("nsns")
    assert birds.covariate("snow").tolist() == [[1, 2, 3]]
    assert_array_equal(birds.covariate("mass")[:2], [[1, NAN, 4], [2, 3, NAN]])


@pytest.mark.parametrize("name", ["id", "tag", "Frog"])
def test_the_identifier_of_a_wide_table(name):
    data = captures(f"{name},y2001,y2002\nc,1,0\na,1,1\nb,0,1\n")
    table = pd.DataFrame({name: list("abc"), "year": [2002, 2001, 2001], "mass": [1, 2, 3]})
    found = data.with_covariates(table).covariates
    assert found["mass"].tolist() == [3, 1, 2]
    assert found["year"].tolist() == [2001, 2002, 2001]


def test_counted_rows_stay_counted():
    data = captures("ch,freq,colony\n110,3,n\n011,2,s\n101,1,n\n")
    found = data.with_covariates(area=pd.Series([10, 20], pd.Index(["s", "n"], name="colony")))
    assert found.covariates["area"].tolist() == [20, 20, 20, 10, 10, 20]
    assert "in 3 rows" in repr(found)


def test_the_constructors_join_what_carries_a_key():
    snow = pd.Series({2003: 3, 2001: 1, 2002: 2})
    mass = pd.Series([1, 2], pd.Index(["a", "b"], name="ring"))
    given = {"snow": snow, "mass": mass, "ring": [["b"], ["a"]]}
    birds = ej.Captures([[1, 0, 1], [1, 1, 0]], occasions=[2001, 2002, 2003], covariates=given)
    assert birds.covariate("snow").tolist() == [[1, 2, 3]]
    assert birds.covariates["mass"].tolist() == [2, 1]
    assert birds.covariate_names == ("snow", "mass", "ring")


def test_arrays_by_occasion_are_no_table():
    birds = ej.Captures(np.ones((2, 3)), covariates={"day": [1, 15, 3], "effort": [4, 5, 6]})
    assert birds.covariate("day").tolist() == [[1, 15, 3]]
    assert birds.covariate("effort").tolist() == [[4, 5, 6]]
