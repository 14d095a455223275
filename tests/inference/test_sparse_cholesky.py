"""The sparse factorisation, against NumPy's dense one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import KDTree

from ecojax.inference.sparse._cholesky import Cholesky, Structure

RNG = np.random.default_rng(0)
SCATTERED = RNG.random((700, 2))
LAYOUTS = {
    "scattered": (SCATTERED, SCATTERED, 0),
    "with a border": (SCATTERED, SCATTERED, 4),
    "two islands": (islands := SCATTERED + 9 * (np.arange(700)[:, None] % 2), islands, 0),
    "a line": (line := SCATTERED * [1, 0], line, 1),
    "useless positions": (SCATTERED, 0 * SCATTERED, 0),
    "small": (SCATTERED[:9], SCATTERED[:9], 2),
}


def system(places, edge):
    """Entries among near neighbours and of the first `edge` variables with all, some repeated."""
    size, rng = len(places), np.random.default_rng(1)
    near = KDTree(places).query(places, 6)[1][:, 1:]
    rows = np.r_[np.arange(size).repeat(5), np.tile(np.arange(edge, size), edge)]
    columns = np.r_[near.ravel(), np.arange(edge).repeat(size - edge)]
    values, dense = rng.normal(size=len(rows)), np.zeros((size, size))
    np.add.at(dense, (rows, columns), values)
    dense += dense.T
    diagonal = np.abs(dense).sum(1) + 0.1
    entries = np.r_[rows, :size], np.r_[columns, :size], np.r_[values, diagonal]
    return *entries, dense + np.diag(diagonal)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_it_gives_what_the_dense_inverse_does(layout):
    places, positions, edge = LAYOUTS[layout]
    rows, columns, values, dense = system(places, edge)
    structure = Structure(rows, columns, positions, np.arange(edge))
    factor, inverse = Cholesky(structure, structure.summed(values)), np.linalg.inv(dense)
    vectors = np.random.default_rng(2).normal(size=(30, len(dense)))
    vectors *= np.abs(vectors) > 2.5
    vectors[3] = 0
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12)
    assert_allclose(factor.solve(vectors), vectors @ inverse, atol=1e-12)
    assert_allclose(factor.selected_inverse()[structure.entry], inverse[rows, columns], atol=1e-12)
    variances = ((vectors @ inverse) * vectors).sum(1)
    assert_allclose(factor.variances(sparse.csr_array(vectors)), variances, atol=1e-12)
    assert_allclose((factor.forward(vectors) ** 2).sum(1), variances, atol=1e-12)


def test_the_factor_stays_sparse():
    """A dense factor of 4,000 variables has eight million entries."""
    places = np.random.default_rng(3).random((4000, 2))
    near = KDTree(places).query(places, 6)[1]
    structure = Structure(np.arange(4000).repeat(6), near.ravel(), places, np.zeros(0, int))
    assert sum(front.size * front.num_own for front in structure.fronts) < 800_000


def test_a_matrix_that_is_not_definite_is_refused():
    rows, columns, values, _ = system(SCATTERED, 0)
    structure = Structure(rows, columns, SCATTERED, np.zeros(0, int))
    values[-5] = -1
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky(structure, structure.summed(values))
