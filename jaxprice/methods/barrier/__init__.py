"""Barrier options: their parts, and the closed forms and integrals for those parts."""
