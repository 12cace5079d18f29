"""Fourier, sine and cosine series, and central differences on their uniform grids."""
