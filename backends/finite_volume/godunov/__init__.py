"""The MUSCL-Hancock scheme, for shocks and shores."""
