"""The MUSCL-Hancock scheme, for shocks and shores. Its stencils are traced into kernels."""
