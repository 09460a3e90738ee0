"""One file per layout of option chain. Each has `read(sheet)`, which gives None for a sheet of another layout."""
