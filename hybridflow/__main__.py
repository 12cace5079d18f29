"""Runs the command line, as `python -m hybridflow`."""

from hybridflow.cli import main

main()
