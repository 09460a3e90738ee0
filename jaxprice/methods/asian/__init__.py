"""Options on an average of the spot."""
