"""Legendre polynomials between two walls, with Fourier modes along the walls."""
