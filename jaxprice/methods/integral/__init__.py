"""Options to exchange two log-linear legs, by one Fourier integral or by Black's formula."""
