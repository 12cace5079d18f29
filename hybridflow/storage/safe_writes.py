"""Writing files so that nothing is lost: atomically, and never over a result unasked."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from hybridflow.errors import HybridflowError, InputError


class StorageError(HybridflowError, OSError):
    """A file could not be written."""


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or pass --overwrite (overwrite=True in Python)."
        )


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. What was saved before is intact. "
            "Free some space or fix the path, then go on with --resume."
        ) from error


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A scratch name to write to. It replaces `path` only once it is whole and on the disk."""
    scratch = path.with_name(f".{path.name}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def check_version(path: Path, found: object, current: int) -> None:
    if found != current:
        raise InputError(
            f"{path} has format version {found}, and this hybridflow reads version {current}. "
            "Upgrade hybridflow."
        )
