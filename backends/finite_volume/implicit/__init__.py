"""The implicit scheme, for stiff and coupled problems."""
