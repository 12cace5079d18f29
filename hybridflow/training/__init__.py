"""Probes, recipes and selection, which never see a reference; checkpoints and saved models.
May import `running`, `backends` and what those may.
"""
