"""The built-in cases, and the loader of case files."""

from hybridflow.cases.loader import Case, load, names

__all__ = ["Case", "load", "names"]
