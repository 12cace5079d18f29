"""References, timed comparisons and summaries: all that measures an error against a truth.
May import the front doors and all below them. Only `baselines` and `cli` import it.
"""
