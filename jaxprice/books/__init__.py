"""Books of trades: pricing them in batches, and revaluing them under scenarios."""
