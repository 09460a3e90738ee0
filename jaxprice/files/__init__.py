"""Reading what people have: option chains, books of trades and saved fits."""
