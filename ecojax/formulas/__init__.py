"""Formulas to design matrices that stay on their variables' own axes. Nothing here imports JAX."""

from ecojax.formulas._cells import CellError
from ecojax.formulas._design import Design, Formula, Varying
from ecojax.formulas._matrix import Block, Matrix

__all__ = ["Block", "CellError", "Design", "Formula", "Matrix", "Varying"]
