"""A message about a formula's variable names the line and the site or animal at fault."""

from io import StringIO

import pytest

import ecojax as ej
from ecojax import models


def surveys(text, **options):
    return ej.read_surveys(StringIO(text), **options)


def captures(text, **options):
    return ej.read_captures(StringIO(text), **options)


LONG = "site,visit,y,temp,elev\nA,1,0,10,5\nB,2,0,0,9\nA,2,1,12,5\nB,1,1,NA,8\n"
SEASONS = (
    "site,year,visit,y,grazed,wind\nA,2019,1,0,1,1\nA,2019,2,1,1,2\nA,2020,1,0,0,3\n"
    "A,2020,2,0,0,4\nB,2019,1,1,0,5\nB,2019,2,1,2,6\nB,2020,1,1,1,NA\nB,2020,2,0,1,8\n"
)
SPECIES = (
    "site,species,visit,y,call\nA,jay,1,0,1\nA,jay,2,1,2\nA,tit,1,0,3\nA,tit,2,0,4\n"
    "B,jay,1,1,5\nB,jay,2,1,6\nB,tit,1,0,NA\nB,tit,2,1,8\n"
)
LOG = (
    "ring,year,sex,mass,snow\nK1,2001,F,10,1\nK2,2001,M,11,1\nK1,2002,F,NA,0\nK2,2003,F,13,2\n"
    "K1,2003,F,14,2\n"
)
MERGED = "y.1,y.2,PC1,PC2\n0,1,.3,.2\n0,0,.1,-1\n1,1,2,.4\n"

CASES = {
    "a site's covariate varies": (
        lambda: models.occupancy(surveys(LONG), occupancy="~elev"),
        r"8 at line 5 \(site B, visit 1\) but 9 at line 3 \(site B, visit 2\).*with_covariates",
    ),
    "it varies in a wide table": (
        lambda: models.occupancy(
            surveys("site,y1,y2,h1,h2\nA,0,1,3,3\nB,1,1,4,5\n"), occupancy="~h"
        ),
        r"4 at site B, line 3 \(visit 1\) but 5 at .*covariates=\['h1', 'h2'\]",
    ),
    "it varies within a season": (
        lambda: models.dynamic_occupancy(surveys(SEASONS, seasons="year"), colonization="~grazed"),
        r"0 at line 6 \(site B, season 2019, visit 1\) but 2 at line 7",
    ),
    "it varies within an animal": (
        lambda: models.cjs(captures(LOG), survival="~sex"),
        r"M at line 3 \(animal K2, occasion 2001\) but F at line 5",
    ),
    "it varies within a counted group": (
        lambda: models.jolly_seber(captures(LOG), survival="~sex"),
        r"`sex` changes: it is M at line 3 .* but F at line 5",
    ),
    "it varies within a group of a test": (
        lambda: ej.checks.cjs_tests(captures(LOG), by="sex"),
        r"M at line 3 .* but F at line 5",
    ),
    "a gap on a visit": (
        lambda: models.occupancy(surveys(LONG), detection="~temp"),
        r"at line 5 \(site B, visit 1\)\. Fill",
    ),
    "a gap in a season": (
        lambda: models.dynamic_occupancy(surveys(SEASONS, seasons="year"), detection="~wind"),
        r"at line 8 \(site B, season 2020, visit 1\)\. Fill",
    ),
    "a gap in seasons cut from the visits": (
        lambda: models.dynamic_occupancy(
            surveys("site,visit,y,t\nA,1,0,1\nA,2,1,2\nA,3,1,NA\n", seasons=[1, 2]), detection="~t"
        ),
        r"at line 4 \(site A, season 2, visit 2\)\. Fill",
    ),
    "a gap after a season that was not surveyed": (
        lambda: models.dynamic_occupancy(
            surveys(SEASONS.replace("2020", "2021"), seasons="year", unsurveyed=[2020]),
            detection="~wind",
        ),
        r"at line 8 \(site B, season 2021, visit 1\)\. Fill",
    ),
    "a gap after an occasion that was not surveyed": (
        lambda: models.cjs(
            captures(LOG.replace("2001", "2000"), unsurveyed=[2001]), detection="~mass"
        ),
        r"at line 4 \(animal K1, occasion 2002\), animal K2",
    ),
    "a gap for a species": (
        lambda: models.community_occupancy(surveys(SPECIES), detection="~call"),
        r"at line 8 \(site B, species tit, visit 1\)\. Fill",
    ),
    "a gap in a log": (
        lambda: models.cjs(captures(LOG), survival="~mass"),
        r"at line 4 \(animal K1, occasion 2002\), animal K2, occasion 2002 \(no line\)\. Fill",
    ),
    "a gap on an occasion of all animals": (
        lambda: models.cjs(captures(LOG).with_covariates(e=[[1, None, 3]]), detection="~e"),
        r"at occasion 2002 \(from line 4\)\. Fill",
    ),
    "a gap in an interval": (
        lambda: models.cjs(captures(LOG).with_covariates(e=[[1, None]]), survival="~e"),
        r"at the interval after occasion 2002",
    ),
    "a value that a function cannot take": (
        lambda: models.occupancy(surveys(LONG.replace("NA", "3")), detection="~log(temp)"),
        r"line 3 \(site B, visit 2\): detection: log\(temp\) is not finite",
    ),
    "such a value on an occasion": (
        lambda: models.cjs(captures(LOG), detection="~log(snow)"),
        r"occasion 2002 \(from line 4\): detection: log\(snow\) is not finite",
    ),
    "a count where a detection is needed": (
        lambda: models.occupancy(surveys(LONG.replace("A,2,1", "A,2,4"))),
        r"line 4 \(site A, visit 2\): the record holds 4",
    ),
    "a death before a capture": (
        lambda: models.live_dead(captures("id,year,state\na,1,1\nb,1,1\na,2,2\na,3,1\n")),
        r"line 5 \(animal a, occasion 3\): .*found dead before",
    ),
    "a column that was merged with others": (
        lambda: models.occupancy(surveys(MERGED), occupancy="~PC1"),
        r"PC1, PC2 were read as one covariate.*covariates=\['PC1', 'PC2'\]",
    ),
    "the column of occasions": (
        lambda: models.cjs(captures(LOG), survival="~year"),
        "gave the occasions, which a formula calls `time`",
    ),
    "a column that was left out": (
        lambda: models.cjs(captures(f"{LOG}K1,2003,F,15,2\n"), survival="~mass"),
        "without `mass`, which differs within an animal's occasion",
    ),
}


@pytest.mark.parametrize(("build", "message"), CASES.values(), ids=CASES)
def test_an_error_names_the_place(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_way_out_of_merged_columns_works():
    model = models.occupancy(surveys(MERGED, covariates=["PC1", "PC2"]), occupancy="~PC1")
    assert model.data.covariates["PC1"].tolist() == [0.3, 0.1, 2]


def test_what_was_dropped_keeps_its_line_through_other_steps():
    """New covariates, a random effect for each row, and the form in which data are saved."""
    data = surveys(LONG.replace("site", "pond"), site="pond").with_covariates(x=[[1], [2]])
    for one in (data, ej.Surveys._unpack(*data._pack())):
        with pytest.warns(UserWarning, match="line 5"):
            model = models.occupancy(one, detection="~temp + (1 | site)", missing="drop")
        assert model.dropped["where"].tolist() == ["line 5 (site B, visit 1)"]
