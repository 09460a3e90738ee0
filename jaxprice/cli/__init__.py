"""The command line."""

from jaxprice.cli.app import main

__all__ = ["main"]
