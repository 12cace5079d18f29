"""Solids and enclosed flow: the implicit scheme's mesh, with cut cells and staggered velocities."""
