"""The factorisation of sparse matrices whose variables lie in a plane."""
