"""The method of lines: fluxes on a staggered grid, with explicit or exponential steps."""
