"""Fourier, sine and cosine series, and finite differences on their grids."""
