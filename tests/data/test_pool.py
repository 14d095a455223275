from collections import Counter

import numpy as np
import pandas as pd
import pytest

import ecojax as ej


def test_counts_match_a_plain_tally():
    rng = np.random.default_rng(0)
    y = rng.choice([0, 1, np.nan], (3000, 2, 2))
    sex = pd.Series(rng.choice(["F", "M"], 3000))
    rows, kinds, counts = ej.pool(y, sex)
    expected = Counter(zip(map(str, y), sex, strict=True))
    assert list(zip(map(str, rows), kinds, strict=True)) == list(expected)
    assert counts.tolist() == list(expected.values())


def test_rows_that_differ_only_late_in_a_long_record():
    y = np.vstack([np.zeros((2, 200)), np.ones((1, 200)), np.eye(200)[[0, 199, 0]]])
    assert ej.pool(y)[1].tolist() == [2, 1, 2, 1]


def test_nullable_columns_and_no_rows():
    y, counts = ej.pool(pd.DataFrame({"a": [1, 1], "b": [None, None]}, dtype="Int64"))
    np.testing.assert_array_equal(y, [[1, np.nan]])
    assert counts.tolist() == [2]
    assert ej.pool(np.zeros((0, 3)))[0].shape == (0, 3)


def test_unequal_lengths():
    with pytest.raises(ValueError, match=r"argument 2 has shape \(2,\).*3 rows"):
        ej.pool(np.zeros((3, 2)), [1, 2])


def test_a_few_twins_among_many_distinct_rows():
    rng = np.random.default_rng(1)
    rows = np.c_[rng.integers(0, 300, (2000, 3)), rng.integers(0, 2, 2000)]
    rows[1000:1200, :3] = rows[:200, :3]
    tally = Counter(map(tuple, rows.tolist()))
    found, counts = ej.pool(rows)
    assert list(zip(map(tuple, found.tolist()), counts, strict=True)) == list(tally.items())


@pytest.mark.parametrize("copies", [1, 1000])
def test_zeros_and_gaps_pool_however_they_are_stored(copies):
    y = np.tile([[0.0, np.nan], [-0.0, -np.nan], [1.0, np.nan]], (copies, 1))
    assert ej.pool(y)[1].tolist() == [2 * copies, copies]
