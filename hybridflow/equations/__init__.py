"""From text to a system `M dt(X) + L X = F(X)` with its walls. No user text is executed.
May import `support`. It knows no grid.
"""
