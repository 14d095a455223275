"""The readers, on each layout, on messy files and on doubtful ones."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from ecojax.data import read_captures, read_surveys

CLEAN = "y2001,y2002,y2003,place,mass\n1,0,1,Forêt,12.5\n0,1,NA,Lac,9.25\n1,1,0,Lac,NA\n"
Y = [[1, 0, 1], [0, 1, nan], [1, 1, 0]]


def captures(text, **options):
    return read_captures(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def surveys(text, **options):
    return read_surveys(io.StringIO(text), **options)


def workbook(frame):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        pd.DataFrame({"Notes": ["Ringed in spring"]}).to_excel(writer, sheet_name="a", index=False)
        frame.to_excel(writer, sheet_name="b", index=False, startrow=1, startcol=1)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", ",\n", "\n\n,,,,\n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", "  ", " , ", "|")),
        *(CLEAN.replace("NA", gap) for gap in ("", "n/a", ".", "#N/A", "NaN", "-")),
        *(title + CLEAN for title in ("Birds, 2003\n\n", "Birds,,,,\n", "# x\n", "sep=,\n")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("y2", "2"),
        CLEAN.replace("y2002", "Y2002").replace("Lac,NA", "lac,NA"),
        pytest.param(workbook(pd.read_csv(io.StringIO(CLEAN))), id="xlsx"),
    ],
)
def test_a_messy_file_reads_as_the_clean_one(content):
    birds = captures(content)
    assert_array_equal(birds.y, Y)
    assert birds.occasions == (2001, 2002, 2003)
    assert birds.covariates["place"].tolist() == ["Forêt", "Lac", "Lac"]
    assert_array_equal(birds.covariates["mass"], [12.5, 9.25, nan])


@pytest.mark.parametrize(
    "text",
    [
        "ch\n101\n01.\n110\n",
        "B0B\n0b.\nBB0",
        "Dipper study 2001\nch\n101\n01.\n110",
        "Dipper study\n1 0 1\n0 1 NA\n1 1 0",
        "1.0,0.0,1.0\n0.0,1.0,nan\n1.0,1.0,0.0",
        "1 0 1\n0 1 NA\n1 1 0",
        "t10,t8,t9\n1,1,0\n,0,1\n0,1,1",
        "id,1,2,3\na,1,0,1\nb,0,1,NA\nc,1,1,0",
        'y1 y2 y3\n"1" 1 0 1\n"2" 0 1 NA\n"3" 1 1 0',
        "/* a;\n b */ 101 /* c */ 1; 01. 1;\n110\n 1 ;",
        "H: H: H: S:\n/* a */\n1 0 1 1\n0 1 . 1\n1 1 0 1",
        "ring,year,seen\nz,1,1\nz,3,1\nb,2,1\nb,3,NA\nc,1,1\nc,2,1\nc,3,0",
    ],
)
def test_layouts_of_captures(text):
    assert_array_equal(captures(text).y, Y)


def test_a_frame_is_read_and_left_alone():
    frame = pd.read_csv(io.StringIO(CLEAN)).convert_dtypes()
    before = frame.copy()
    assert_array_equal(read_captures(frame).y, Y)
    pd.testing.assert_frame_equal(frame, before)


def test_groups_covariates_and_losses():
    birds = captures("110 2 -1 7;\n110 -2 0 8;", groups={"sex": ["M", "F"]}, covariates=["mass"])
    assert birds.covariates.to_dict("list") == {"sex": list("MMFMM"), "mass": [7, 7, 7, 8, 8]}
    assert birds.lost.tolist() == [False, False, True, True, True]
    headed = captures("H: S:m S:f RC: $COV:plot\n110 1 0 -1 5\n011 0 1 0 7")
    assert headed.covariates.to_dict("list") == {"group": ["m", "f"], "plot": [5, 7]}
    assert headed.lost.tolist() == [True, False]


def test_covariates_by_occasion_and_interval():
    birds = captures("ch,rain1,rain2,m.1,m.2,m.3\n101,5,6,1,2,3\n011,5,6,4,5,6")
    assert birds.covariate("rain").tolist() == [[5, 6]]
    assert birds.covariate("m").tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    "form", ["2020-05-{}", "{}/05/2020", "5/{}/20", "{} May 2020", "{}.5.2020"]
)
def test_a_log_with_dates(form):
    rows = [("b", 24, "up,F,3"), ("a", 10, "down,M,1"), ("b", 10, "up,F,2"), ("a", 17, "up,M,4")]
    text = "id,date,state,sex,mass\n" + "".join(f"{a},{form.format(d)},{r}\n" for a, d, r in rows)
    birds = captures(text)
    assert birds.y.tolist() == [[2, 0, 2], [1, 2, 0]]
    assert birds.occasions == ("2020-05-10", "2020-05-17", "2020-05-24")
    assert birds.covariates["sex"].tolist() == ["F", "M"]
    assert_array_equal(birds.covariate("mass"), [[2, nan, 3], [1, 4, nan]])


@pytest.mark.parametrize(
    ("text", "words", "options", "y"),
    [
        ("y1,y2,y4\n1,0,1", "intervals=", {"intervals": [1, 2]}, [[1, 0, 1]]),
        ("id,year\na,1\na,2\na,4", "occasions=", {"occasions": range(1, 5)}, [[1, 1, 0, 1]]),
        ("1;0;1\n0;1;2", "count=", {"count": -1}, [[1, 0], [0, 1], [0, 1]]),
        ("ch,n\n011,2", "count=", {"count": False}, [[0, 1, 1]]),
        ("101 1 1;\n011 1 0;", "groups=", {"groups": 1}, [[1, 0, 1], [0, 1, 1]]),
        ("a1,a2,b1,b2\n1,0,0,1", "history=", {"history": "b"}, [[0, 1]]),
        ("y1,y2\n1,\n,1", "blank=", {"blank": 0}, [[1, 0], [0, 1]]),
        ("id,date\na,1/2/2020\nb,2/1/2020", "dayfirst=", {"dayfirst": True}, [[0, 1], [1, 0]]),
        ('ch,x\n01,"1,234"', "decimal=", {"decimal": ","}, [[0, 1]]),
        ("ch,x\n01,-999", "na_values=", {"na_values": -999}, [[0, 1]]),
        ("ch,x\n01,2\n10,3+", "factors=", {"factors": "x"}, [[0, 1], [1, 0]]),
        ("ch,x\n01,Москва".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, [[0, 1]]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(text, words, options, y):
    with pytest.raises(ValueError, match=words):
        captures(text)
    assert captures(text, **options).y.tolist() == y


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ch\n1010\n110\n1", "line 3.*leading zeros"),
        ("ch\n1.01E+11\n1", "leading zeros"),
        ("ch\n0101\n011\n0110", "line 3.*3 occasions"),
        ("y1,y2,y3\n1,0,1\n1,0\n0,1,1", "line 3.*2 cells"),
        ("y1,y2,y3\n1,0,1\n1,0.5,1\n0,1,1", "line 3.*`y2`"),
        ('ch,x\n01,"a\n11,b', "quotation"),
        ("101 1;\n/* a\n011 1;", "line 2.*comment"),
        ("id,y1,y2\na,1,0\nb,1,1\nTotal,2,1", "totals"),
        ("id,year,state\na,1,A\na,1,B", "different state"),
        ("id,y1,y2,mass\n,-,-,mg\na,1,0,2\nb,1,1,3", "line 2.*units"),
        ("ch,x\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_faults_are_named(text, words):
    with pytest.raises(ValueError, match=words):
        captures(text)


def test_bad_sources(tmp_path):
    with pytest.raises(FileNotFoundError) as caught:
        read_captures(tmp_path / "absent.csv")
    assert isinstance(caught.value, ValueError)
    for source in (tmp_path, None, np.ones((2, 2))):
        with pytest.raises(ValueError, match=r"cannot be read|must be a path"):
            read_surveys(source)
    with pytest.raises(ValueError, match="leading zeros"):
        read_captures(pd.DataFrame({"ch": [101, 11]}))


@pytest.mark.parametrize(
    ("text", "seasons"),
    [
        ("y.1,y.2,y.3,w.1,w.2,w.3,elev\n0,1,2,1,2,3,7\n1,NA,0,4,NA,6,8", [2, 1]),
        ("y.1.1,y.1.2,y.2.1,w.1.1,w.1.2,w.2.1,elev\n0,1,2,1,2,3,7\n1,NA,0,4,NA,6,8", None),
        ("site,t,y1,y2,w1,w2,elev\nb,1,0,1,1,2,7\nb,2,2,,3,,7\na,1,1,,4,,8\na,2,0,,6,,8", "t"),
        (
            "site,t,visit,y,w,elev\nb,2,1,2,3,7\nb,1,2,1,2,7\nb,1,1,0,1,7\na,1,1,1,4,8\na,2,1,0,6,8",
            "t",
        ),
    ],
)
def test_layouts_of_seasons(text, seasons):
    sites = surveys(text, seasons=seasons)
    assert_array_equal(sites.y, [[[0, 1], [2, nan]], [[1, nan], [0, nan]]])
    assert_array_equal(sites.covariate("w"), [[[1, 2], [3, nan]], [[4, nan], [6, nan]]])
    assert sites.covariates["elev"].tolist() == [7, 8]


def test_visit_numbers_keep_their_place_and_dates_are_ranked():
    text = "site,visit,y\na,{}3,1\na,{}1,0\nb,{}2,2"
    assert_array_equal(surveys(text.replace("{}", "")).y, [[0, nan, 1], [nan, 2, nan]])
    assert_array_equal(surveys(text.replace("{}", "2020-05-0")).y, [[0, 1], [2, nan]])
    with pytest.raises(ValueError, match=r"line 3.*also on line 2"):
        surveys("site,visit,y\na,1,0\na,1,1")


def test_species_without_a_row():
    text = "site,species,visit,y,wind\na,owl,1,1,5\na,jay,2,1,6\nb,owl,1,2,7"
    with pytest.raises(ValueError, match="blank=0"):
        surveys(text)
    sites = surveys(text, blank=0)
    assert_array_equal(sites.y, [[1, 0], [0, 1], [2, nan], [0, nan]])
    assert_array_equal(sites.covariate("wind"), [[5, 6], [5, 6], [7, nan], [7, nan]])
    assert sites.covariates["species"].tolist() == ["owl", "jay"] * 2


def test_surveys_in_marks_format():
    assert_array_equal(surveys("03. 2;\n100 1;").y, [[0, 3, nan], [0, 3, nan], [1, 0, 0]])


def test_a_workbook_of_text_with_decimal_commas_and_points_between_thousands():
    frame = pd.DataFrame({"ch": ["011", "101"], "mass": ["1,5", "2,25"], "elev": ["1.250", "980"]})
    with pytest.raises(ValueError, match=r'"1\.250".*decimal='):
        captures(workbook(frame))
    assert captures(workbook(frame), decimal=",").covariates["elev"].tolist() == [1250, 980]
    stored = frame.assign(mass=[1.5, 2.25], elev=[1.125, 980])
    assert captures(workbook(stored)).covariates["elev"].tolist() == [1.125, 980]
