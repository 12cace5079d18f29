"""Writes and reads the HDF5 file of a rollout, a run of a model in time, in Dedalus's layout."""
