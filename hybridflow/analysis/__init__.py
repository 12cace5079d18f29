"""Reference solutions, comparisons, plots and calibration."""
