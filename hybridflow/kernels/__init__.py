"""Stencils that are written once, and run as machine code or in torch.

May import `equations` and `support`. It knows no scheme.
"""
