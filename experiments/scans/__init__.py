"""Short scripts that each reconstruct one scan."""
