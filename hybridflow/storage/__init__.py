"""Model files, checkpoints, HDF5 rollouts and states in files, written so that nothing is lost.
May import `support`. It does not know how a step is made.
"""
