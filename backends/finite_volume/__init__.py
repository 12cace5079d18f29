"""Finite volumes: what the explicit, Godunov and implicit schemes and cut cells share."""
