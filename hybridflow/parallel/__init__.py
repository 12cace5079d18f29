"""All of MPI: the decomposition of a grid, and data exchange between ranks."""
