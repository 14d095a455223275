"""Oversized and damaged input: only a ValueError may come out."""

import io
import random
import zipfile

import openpyxl
import pytest

from ecojax.data import read_captures, read_surveys

SEEDS = [
    b"Title\nid,y.1,y.2,y.3,w.1,w.2,w.3,sex\na,1,0,2,1.5,2,3,M\nb,0,1,NA,4,5,6,F\n",
    b'ch;freq;mass\n0101;2;1,5\n1100;-1;"2,25"\n',
    b"/* groups=2 */\n0A0B 1 0;\nAA.0 -2 3;\n",
    b"H:1 H:2 H:3 S: RC: $COV:a\n1 0 1 2 0 x\n0 1 1 1 -1 y\n",
    b"id,date,state,lost\na,2020-05-03,A,0\na,10 May 2020,B,1\nb,2020-05-03,A,0\n",
    b"site,species,season,visit,y,w\na,x,1,1,0,2\na,x,2,1,3,4\nb,x,1,2,1,5\n",
    b"1 0 1 0\n0 1 1 0\n0 0 1 1\n",
]
PIECES = [
    *(bytes([b]) for b in b',;\t \n\r"0019.-/:#yA\0\xff\xe9'),
    b"/*",
    b"NA",
    b"1e999",
    b"9" * 30,
]
OPTIONS = [{}] * 6 + [{"count": -1}, {"groups": 2}, {"header": False}, {"covariates": ["w"]}]


def book(cells):
    file, workbook = io.BytesIO(), openpyxl.Workbook()
    for place, value in cells.items():
        workbook.active[place] = value
    workbook.save(file)
    return file.getvalue()


def outcomes(seed, rounds, seeds=SEEDS):
    """Whether each of many mutated files was read."""
    rng = random.Random(seed)
    for _ in range(rounds):
        content = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(0, 4)):
            start = rng.randrange(len(content) + 1)
            content[start : start + rng.choice([0, 0, 1, 1, 9])] = rng.choice([b"", *PIECES])
        for read in (read_captures, read_surveys):
            try:
                data = read(io.BytesIO(content), **rng.choice(OPTIONS))
            except ValueError as error:
                assert "a file object" in str(error) or "`" in str(error), (content, error)
                yield False
            else:
                assert repr(type(data)._unpack(*data._pack())) == repr(data)
                yield True


@pytest.mark.filterwarnings("ignore:a file object:UserWarning")
@pytest.mark.parametrize("seed", range(3))
def test_fuzzed_text(seed):
    assert set(outcomes(seed, 200)) == {True, False}


def test_fuzzed_workbooks():
    content = book({"A1": "y1", "B1": "y2", "A2": 1, "B2": 0})
    assert set(outcomes(0, 40, [content])) == {True, False}


@pytest.mark.parametrize(
    "content",
    [
        b"ch\n" + b"01" * 5_001,
        b"1," * 60_000 + b"1\n",
        b"id,year\n" + b"".join(b"%d,%d\n" % (i, i) for i in range(20_000)),
        book({f"XFD{row}": 1 for row in range(1, 200)}),
    ],
    ids=["occasions", "columns", "log", "sheet"],
)
def test_limits(content):
    with pytest.raises(ValueError, match="limit"):
        read_captures(io.BytesIO(content))


def test_a_workbook_that_unpacks_to_a_huge_size():
    file = io.BytesIO(book({"A1": "ch"}))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b" " * 20_000_000)
    with pytest.raises(ValueError, match="unpacks to 20 MB"):
        read_captures(io.BytesIO(file.getvalue()))


def test_a_huge_count_stays_counted():
    birds = read_captures(io.StringIO("101 1000000000000;"))
    assert len(birds) == 10**12
    with pytest.raises(ValueError, match="limit"):
        _ = birds.y
