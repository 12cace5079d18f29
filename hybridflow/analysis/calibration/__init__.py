"""Calibration: fits a problem's parameters to measured outputs, with standard errors."""
