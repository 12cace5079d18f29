"""The built-in cases, and the loader of case files.
May import the front doors and all below them.
"""

from hybridflow.cases.loader import Case, load, names

__all__ = ["Case", "load", "names"]
