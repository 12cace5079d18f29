"""Stencils that are traced once, and run by torch or as machine code."""
