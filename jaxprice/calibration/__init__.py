"""Fitting a model to quotes: the quotes, the objective, the optimisers and the fit."""
