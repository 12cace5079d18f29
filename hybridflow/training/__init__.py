"""Probes, recipes and selection. They see residuals, and never a reference solution.
May import `running` and what that may.
"""
