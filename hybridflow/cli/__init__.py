"""The command line: its options, and what each command does.

May import anything, but `options` must answer `--help` without torch.
"""

from hybridflow.cli.options import main

__all__ = ["main"]
