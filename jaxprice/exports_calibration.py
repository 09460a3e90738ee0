"""Public names of calibration and files."""
