"""The package beside its fastest peers, timed in one run."""
