"""Public names of further models, baskets and simulation."""
