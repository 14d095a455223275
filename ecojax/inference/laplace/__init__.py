"""Integrating random effects out, by Laplace's method or by quadrature."""
