"""R-style formulas to design matrices that stay on their variables' own axes, without JAX.

A formula's text is parsed (`_syntax`), checked (`_functions`) and expanded into terms (`_terms`).
Given data, its *atoms*, the variables and calls of which terms are products, are evaluated
(`_values`), and each term is coded (`_coding`) as one block of a `Matrix`. `_design` drives this.
"""

from ecojax.formulas._cells import CellError
from ecojax.formulas._design import Design, Formula, Latent, Smoothing, Spatial, Varying
from ecojax.formulas._matrix import Block, Matrix

__all__ = [
    "Block",
    "CellError",
    "Design",
    "Formula",
    "Latent",
    "Matrix",
    "Smoothing",
    "Spatial",
    "Varying",
]
