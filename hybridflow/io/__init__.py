"""Readers and writers of files.

formats         the table of formats for initial states, coefficients and masks
data_files      the readers of MATLAB, text, picture and .npz files
maps            the readers of NetCDF files and of rasters
sheets          the cells of a table in a text file, and what is skipped of them
dates           dates and clock times, as the time since a start
measurements    lookup tables, and measured time series of a problem's outputs
tensor_files    models and checkpoints, as safetensors files
records         the typed dicts in a model's file and in its report
rollouts/       the HDF5 file of a run's results
safe_writes     atomic writes, file locks, and checks before overwriting
migrations/     support for the files of earlier releases
"""
