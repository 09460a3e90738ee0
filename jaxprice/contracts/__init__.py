"""What is paid. Contracts hold data and payoffs, and know nothing of models or methods."""
