"""Pytrees, special functions, quadrature and loops. Nothing here knows about finance."""
