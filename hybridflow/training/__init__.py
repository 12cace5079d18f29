"""Training and selection. Both see the equations' residuals, and never a reference solution."""
