"""The HDF5 file of a rollout, in Dedalus's layout."""
