"""Rows of the table for baskets and simulation."""

from typing import Any

MORE_ROWS: tuple[Any, ...] = ()
