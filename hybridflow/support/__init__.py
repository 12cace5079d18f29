"""Type aliases and helpers for tensors, which know nothing of PDEs or MPI."""
