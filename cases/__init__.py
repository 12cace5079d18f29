"""The built-in cases, and the loader of case files.

May import `model`, `accuracy` and all below them.
"""

from hybridflow.cases.loader import Case, load, names

__all__ = ["Case", "load", "names"]
