"""Scripts that reproduce the papers, the benchmark and the accuracy audit."""
