"""The discretisations in spectral bases, Fourier and Legendre, and the prior that steps them."""
