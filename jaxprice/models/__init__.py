"""How prices move. One file per model, over the bases in `base`."""
