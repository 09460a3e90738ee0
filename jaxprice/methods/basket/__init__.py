"""Deterministic methods for options on several assets."""
