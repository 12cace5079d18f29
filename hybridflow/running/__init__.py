"""Rollouts (Eq. 18), with their guard and their error estimate.
May import `hybrid`, `backends`, `storage` and `support`. It draws nothing.
"""
