"""Error estimates of planned runs."""
