"""Semi-discrete systems, their integrators, step control, and linear and Newton solves."""
