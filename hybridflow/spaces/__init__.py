"""`Problem`, the weak residual, and one folder for each discretisation.
May import `equations`, `storage` and `support`. It knows no network.
"""
