"""`read_spatial_captures` gives the same arrays for each way of writing a study, or refuses it."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

import ecojax as ej

TRAPS = "trap,x,y\nA,0,0\nB,30,0\nC,60,0\n"
CAPTURES = "animal,occasion,trap\nm1,1,A\nm2,2,C\nm1,3,B\n"
Y = [[[1, 0, 0], [0, 0, 0], [0, 1, 0]], [[0, 0, 0], [0, 0, 1], [0, 0, 0]]]
YEARS = "year,animal,occasion,trap\n2020,m1,1,A\n2020,m1,2,B\n2021,m1,3,C\n2021,m2,1,A\n"
#: By occasion and trap.
EFFORT = [[1, 1, 0], [1, 0, 1], [1, 1, 1], [0, 1, 1]]


def source(text):
    if isinstance(text, list):
        return [source(one) for one in text]
    if isinstance(text, dict):
        return {key: source(one) for key, one in text.items()}
    return io.StringIO(text) if isinstance(text, str) and "\n" in text else text


def read(captures=CAPTURES, traps=TRAPS, kind="multi", effort=None, **options):
    return ej.read_spatial_captures(
        source(captures),
        detectors=source(traps),
        detector_type=kind,
        effort=source(effort),
        **options,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stem", "file", "kind", "occasions"),
    [
        ("captdata", "captures", "multi", (5,)),
        ("stoat", "captures", "proximity", (7,)),
        ("ovenbird", "captures_multi", "multi", (9, 10, 10, 10, 10)),
        ("ovenbird", "captures_proximity", "proximity", (9, 10, 10, 10, 10)),
    ],
)
def test_the_public_studies_hold_each_line_of_their_files(shared, stem, file, kind, occasions):
    paths = [shared / "data" / f"{stem}_{name}.csv" for name in (file, "traps")]
    data, (table, traps) = read(*paths, kind), map(pd.read_csv, paths)
    row, occasion, detector = (data.y > 0).nonzero()
    found = data.covariates.iloc[row].assign(
        occasion=occasion + 1, trap=data.detectors.index[detector]
    )
    names = [name for name in table if name != "died"]
    assert sorted(found[names].values.tolist()) == sorted(table[names].values.tolist())
    assert data.num_occasions == occasions
    assert data.detectors.values.tolist() == traps[["x", "y"]].values.tolist()
    assert data.died.sum() == np.sum(table.get("died", 0))


@pytest.mark.parametrize(
    ("captures", "traps"),
    [
        (CAPTURES, TRAPS),
        (
            "ID;Night;Station\nm1;n1;a\nm2;n2;c\nm1;n3;b\n",
            "Station;Easting;Northing\nA;0;0\nB;30,0;0\nC;60;0\n",
        ),
        ("animal,date,trap\nm1,2024-05-31,A\nm2,2024-06-01,C\nm1,2024-06-02,B\n", TRAPS),
        ("animal,occasion,trap\nm1,0,A\nm2,1,C\nm1,2,B\n", TRAPS),
        ("animal,occasion,x,y\nm1,1,0,0\nm2,2,60.1,0\nm1,3,30,0\n", "x,y\n0,0\n30,0\n60,0\n"),
        ("animal,occasion,trap,detected\nm1,1,A,1\nm3,1,B,0\nm2,2,C,1\nm1,3,B,1\n", TRAPS),
        (
            "# secr\ns m1 1 01\ns  m2 2 3 # late\n\ns\tm1\t3\t02\n",
            "# traps\n01 0 0\n02 30 0\n03 60 0\n",
        ),
        ("1 m1 1 0 0\n1 m2 2 60 0\n1 m1 3 30 0\n", "A9 0 0\nA10 30 0\n1E2 60 0\n"),
        ("1,m1,1,A\n1,m2,2,C\n1,m1,3,B\n", "A,0,0\nB,30,0\nC,60,0\n"),
        (CAPTURES, pd.DataFrame({"x": [0, 30, 60], "y": 0}, list("ABC"))),
        (pd.read_csv(io.StringIO(CAPTURES)), pd.read_csv(io.StringIO(TRAPS), index_col=0)),
        (io.BytesIO(gzip.compress(b"1 m1 1 A\n1 m2 2 C\n1 m1 3 B\n")), TRAPS),
    ],
)
def test_each_layout_gives_the_same_records(captures, traps):
    data = read(captures, traps)
    assert data.y.tolist() == Y
    assert data.detectors.values.tolist() == [[0, 0], [30, 0], [60, 0]]


LONG = "trap,occasion,effort\n" + "".join(
    f"{trap},{occasion},{used}\n"
    for occasion, row in enumerate(EFFORT, 1)
    for trap, used in zip("ABC", row, strict=True)
)


@pytest.mark.parametrize(
    ("traps", "effort"),
    [
        ("A 0 0 1110\nB 30 0 1011\nC 60 0 0111\n", None),
        ("A 0 0 1 1 1 0 / 2\nB 30 0 1 0 1 1 /3\nC 60 0 0 1 1 1/4\n", None),
        ("trap,x,y,usage\nA,0,0,1110\nB,30,0,1011\nC,60,0,0111\n", None),
        ("trap,x,y,1,2,3,4\nA,0,0,1,1,1,0\nB,30,0,1,0,1,1\nC,60,0,0,1,1,1\n", None),
        ("trap,x,y,q1,q2,q3,q4\nA,0,0,1,1,1,0\nB,30,0,1,0,1,1\nC,60,0,0,1,1,1\n", "q"),
        (TRAPS, "trap,effort.1,effort.2,effort.3,effort.4\nC,NA,1,1,1\nA,1,1,1,0\nB,1,0,1,1\n"),
        (TRAPS, ",2024-05-01,2024-05-02,2024-05-03,2024-05-04\nA,1,1,1,0\nB,1,0,1,1\nC,0,1,1,1\n"),
        (TRAPS, LONG),
        (TRAPS, "".join(line for line in LONG.splitlines(True) if not line.endswith("0\n"))),
    ],
)
def test_each_layout_of_effort_gives_the_same(traps, effort):
    data = read(traps=traps, effort=effort)
    assert data.effort.tolist() == [EFFORT]
    expected = np.where(EFFORT, np.pad(Y, ((0, 0), (0, 1), (0, 0))), np.nan)
    np.testing.assert_array_equal(data.y, expected)


@pytest.mark.parametrize(
    ("occasions", "expected"),
    [(None, (2, 3)), (5, (5, 5)), ([4, 6], (4, 6)), ({2021: 4}, (2, 4)), (range(1, 5), (4, 4))],
)
def test_the_last_occasions_may_have_no_capture(occasions, expected):
    data = read(YEARS, occasions=occasions)
    assert data.num_occasions == expected
    assert (~np.isnan(data.y)).any(2).sum(1).tolist() == [expected[0], expected[1], expected[1]]
    assert data.session.tolist() == [2020, 2021, 2021]


def test_secr_marks_deaths_empty_sessions_and_covariates():
    captures = (
        "# Session ID Occasion Detector sex\na m1 1 A F\na m1 -2 B F\na m2 3 A NA\nb NONE 4 0\n"
    )
    data = read(captures, "# Detector x y / bait\nA 0 0 / oats\nB 30 0 / fish\n")
    assert (data.sessions, data.num_occasions) == (("a", "b"), (3, 4))
    assert data.died.tolist() == [True, False]
    assert np.isnan(data.y).all(2).tolist() == [[0, 0, 1, 1], [0, 0, 0, 1]]
    assert data.covariates["sex"].isna().tolist() == [False, True]
    assert data.detectors["bait"].tolist() == ["oats", "fish"]


def test_the_columns_without_a_header_can_be_named():
    data = read("1 m1 1 A 20\n", "A 0 0 / 3\n", covariates=["mass"], detector_covariates=["cover"])
    assert (data.covariate("mass").item(), data.covariate("cover").item()) == (20, 3)


FIRST, SECOND = "A 0 0 11\nB 30 0 11\n", "A 500 0 111\nB 30 0 101\nC 60 0 111\n"


@pytest.mark.parametrize(
    "traps",
    [
        [FIRST, SECOND],
        {2021: SECOND, 2020: FIRST},
        "year,trap,x,y,usage\n2020,A,0,0,11\n2020,B,30,0,11\n"
        "2021,A,500,0,111\n2021,B,30,0,101\n2021,C,60,0,111\n",
    ],
)
def test_each_session_may_have_its_own_detectors(traps):
    data = read(YEARS, traps)
    assert data.detectors["x"].to_dict() == {"2020:A": 0, "B": 30, "2021:A": 500, "C": 60}
    assert data.effort.sum(1).tolist() == [[2, 2, 0, 0], [0, 2, 3, 3]]
    assert np.nansum(data.y, 1).tolist() == [[1, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]]
    baits = {"year": [2020, 2020, 2021, 2021, 2021], "trap": list("ABABC"), "bait": range(5)}
    found = data.with_covariates(pd.DataFrame(baits)).covariate("bait")[:2, 0]
    np.testing.assert_array_equal(
        np.where(data.effort.any(1), found, -1), [[0, 1, -1, -1], [-1, 3, 2, 4]]
    )


def test_an_amount_of_effort_is_no_string_of_occasions():
    assert read("1 m1 1 A\n", "A 0 0 15\nB 30 0 10\n", "count").effort.tolist() == [[[15, 10]]]
    traps = "trap,x,y,effort\nA,0,0,1000\nB,30,0,1100\n"
    assert read("1 m1 1 A\n", traps, "count").effort.tolist() == [[[1000, 1100]]]


def test_each_session_has_its_own_dates_of_effort():
    captures = "year,animal,date,trap\n2020,m1,2020-05-02,A\n2021,m1,2021-05-01,A\n"
    effort = "year,trap,2020-05-01,2020-05-02,2021-05-01\n2020,A,1,2,NA\n2021,A,NA,NA,3\n"
    data = read(captures, "trap,x,y\nA,0,0\n", effort=effort)
    assert data.effort.tolist() == [[[1], [2]], [[3], [0]]]
    np.testing.assert_array_equal(data.y, [[[0], [1]], [[1], [np.nan]]])


def test_a_session_without_captures_is_kept():
    data = read(YEARS, sessions=[2019, 2020, 2021], occasions=3)
    assert (data.sessions, data.effort.shape) == ((2019, 2020, 2021), (3, 3, 3))
    assert "session 2019 as surveyed without a capture" in repr(data)


def test_counts_add_up_and_timed_visits_count_once():
    counts = "animal,occasion,trap,count\nm1,1,A,2\nm1,1,A,1\nm1,1,B,4\n"
    assert read(counts, kind="count").y.tolist() == [[[3, 4, 0]]]
    timed = "animal,time,trap\nm1,2024-05-01 08:00,A\nm1,2024-05-01 21:30,A\n"
    assert read(timed, kind="proximity").y.tolist() == [[[1, 0, 0]]]


def test_covariates_are_found_by_what_they_vary_with():
    rows = [f"m{a},{t},A,{'FU'[a % 2]},{10 + t},{a}:{t}0\n" for a in range(4) for t in (1, 2)]
    traps = "trap,x,y,bait.1,bait.2,cover\nA,0,0,oats,fish,1\nB,30,0,fish,fish,2\n"
    data = read("animal,occasion,trap,sex,warmth,time\n" + "".join(rows), traps)
    assert data.covariate("warmth").tolist() == [[[11], [12]]]
    assert data.covariate("bait").tolist() == [[["oats", "fish"], ["fish", "fish"]]]
    assert data.covariate("cover").tolist() == [[[1, 2]]]
    assert data.covariates["sex"].isna().tolist() == [False, True, False, True]
    assert "without `time`" in repr(data)


HEAD = "animal,occasion,trap"
RUNNING = "year,animal,occasion,trap\n2020,m1,1,A\n2020,m1,5,A\n2021,m1,8,A\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"captures": CAPTURES + "m3,1,Z\n"}, "line 5: there is no detector Z"),
        ({"captures": "1 m1 1 0 0\n1 m1 2 30 0\n1 m1 3 14 0\n"}, r"line 3: .* at \(14, 0\)"),
        (
            {"traps": "A 0 0 111\nB 30 0 110\nC 60 0 111\n"},
            "line 4: detector B was off on occasion 3",
        ),
        ({"captures": CAPTURES + "m1,1,B\n"}, "line 5: .* another trap on line 2"),
        ({"captures": CAPTURES + "m1,1,A\n", "kind": "proximity"}, "line 5: this repeats line 2"),
        ({"captures": f"{HEAD},n\nm1,1,A,2\n", "kind": "proximity"}, "line 2: .* more than once"),
        (
            {"captures": f"{HEAD},died\nm1,2,A,0\nm1,1,A,1\n"},
            "line 2: .* after its death on line 3",
        ),
        (
            {"captures": f"{HEAD},sex\nm1,1,A,F\nm1,2,A,M\n"},
            "line 3: `sex` is M here but F on line 2",
        ),
        ({"captures": f"{HEAD},fate\nm1,1,A,dead\n"}, "line 2: .* seems to mark a death"),
        ({"captures": f"{HEAD},grid\nm1,1,A,n\nm2,1,A,s\n"}, "`grid` may tell sessions apart"),
        ({"captures": f"{HEAD}\nm1,1.5,A\n"}, "line 2: .* not the number of an occasion"),
        ({"captures": f"{HEAD}\nm1,May,A\n"}, "order of the occasions"),
        ({"captures": f"{HEAD}\n9.85E+14,1,A\n"}, "line 2: .* a spreadsheet has rounded"),
        ({"captures": f"{HEAD}\nm1,1,A\n,2,A\n"}, "line 3: `animal` is missing"),
        ({"captures": f"{HEAD},x,y\nm1,1,A,30,0\n"}, "line 2: .* coordinates are those of B"),
        ({"captures": "1 m1 1 A F\n1 m2 1 A\n"}, "line 2: there are 4 values where line 1 has 5"),
        ({"captures": "1 NONE 3 0\n"}, "no animal was detected"),
        ({"captures": RUNNING}, "run on from one session to the next"),
        ({"captures": YEARS, "traps": [TRAPS] * 3}, "lists 3 tables"),
        ({"captures": YEARS, "traps": {2020: TRAPS}}, "session 2021 has no detectors"),
        ({"captures": YEARS, "sessions": [2020]}, "line 4: session 2021 is not among"),
        ({"captures": YEARS, "sessions": [2019, 2020, 2021]}, "number of occasions is unknown"),
        ({"captures": "b m1 1 A\na m1 1 A\n", "traps": [TRAPS] * 2}, "which table"),
        ({"occasions": 2}, "line 4: occasion 3 is not one of"),
        ({"traps": "A 0 0 5\nB 30 0 7\nC 60 0 1\n"}, "line 3: occasion 2 .* follow a /"),
        ({"occasions": 0}, "`occasions` must be"),
        ({"traps": TRAPS + "A,90,0\n"}, "line 5: detector A is listed again, after line 2"),
        ({"traps": TRAPS + "D,,0\n"}, "line 5: .* is no coordinate"),
        ({"traps": "trap,x,y,usage\nA,0,0,111\nB,30,0,11\n"}, "line 3: .* leading zeros"),
        ({"traps": "trap,x,y,effort\nA,0,0,-1\n"}, "line 2: .* is not an effort"),
        ({"traps": "trap,a,b\nA,0,0\n"}, "Name it with `coordinates=`"),
        ({"traps": None}, "need `detectors=`"),
        ({"effort": LONG.replace("C,3,1\n", "")}, "no effort for detector C on occasion 3"),
        ({"effort": LONG + "Z,1,1\n"}, "line 14: detector Z has effort"),
        ({"kind": "single"}, "Single-catch traps are fitted as 'multi'"),
        ({"units": "degrees"}, "projected first"),
        ({"factors": "colour"}, "no column 'colour'"),
    ],
)
def test_a_fault_is_refused_with_its_place(arguments, message):
    with pytest.raises(ValueError, match=message):
        read(**arguments)


APART = "".join(f"{k // 12} m{k} 1 {k}\n" for k in range(24))
LATE = "".join(f"1 m{k} {1 + k % 3} A\n" for k in range(60)) + "1 m0 33 A\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"captures": "1 m1 1 A\n2 m1 1 A\n4 m1 1 A\n"}, "skip 3"),
        (
            {"captures": LATE[:-10], "traps": "trap,x,y,s1,s2,s3\nA,0,0,1,1,1\nB,30,0,1,0,0\n"},
            "nothing was caught where `s` is 0",
        ),
        ({"captures": LATE}, "nothing was caught on the occasions 4 to 32"),
        ({"captures": f"{HEAD}\nm1,152,A\nm1,153,A\n"}, "start with the first capture"),
        (
            {"captures": f"{HEAD}\nm1,2024-05-01,A\nm1,2024-05-08,A\nm1,2024-05-22,A\n"},
            "7 days apart",
        ),
        ({"captures": APART, "traps": "".join(f"{k} {30 * k} 0\n" for k in range(24))}, "its own"),
        (
            {"traps": "trap,x,y,setup\nA,0,0,2024-05-01\nB,30,0,2024-05-02\nC,60,0,\n"},
            "`setup` differs",
        ),
    ],
)
def test_a_doubtful_reading_is_named(arguments, message):
    with pytest.warns(UserWarning, match=message):
        assert "in doubt" in repr(read(**arguments))


def test_degrees_are_refused_until_a_unit_is_stated():
    traps = "trap,x,y\nA,-71.751,43.931\nB,-71.752,43.931\nC,-71.753,43.932\n"
    with pytest.raises(ValueError, match=r"look like degrees.* units='m'"):
        read(traps=traps)
    assert read(traps=traps, units="km").units == "km"
    assert read(traps=traps.replace("x,y", "x_km,y_km")).units == "km"
