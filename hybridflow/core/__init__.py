"""The numerics that every discretisation shares, each written once against a `System`.

May import `equations` and `support`. It knows no discretisation and no network.
"""
