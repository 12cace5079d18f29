"""Atomic file writes, file locks, and checks against overwriting a result by accident."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from hybridflow.errors import HybridflowError, InputError
from hybridflow.parallel.decomposition import SERIAL, Decomposition


class StorageError(HybridflowError, OSError):
    """A file could not be written."""


def refuse_existing(path: Path, overwrite: bool, decomp: Decomposition = SERIAL) -> None:
    """Raises `InputError` if `path` is a folder, or exists and may not be overwritten."""
    if decomp.first(path.is_dir):
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if decomp.first(path.exists) and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or pass --overwrite (overwrite=True in Python)."
        )


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """A context that turns an `OSError` into a `StorageError`, which names `path` and the fix."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. What was saved before is intact. "
            "Free some space or fix the path, then go on with --resume."
        ) from error


_held: set[Path] = set()  # the locks of this process, so that `locked` can be nested


@contextlib.contextmanager
def locked(path: Path, decomp: Decomposition = SERIAL) -> Iterator[None]:
    """A context in which no other job can write `path`. The lock ends if this process dies."""
    lock = path.parent.resolve() / f".{path.name}.lock"

    def acquire() -> None:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            if lock not in _held and sys.platform != "win32":
                file = cleanup.enter_context(lock.open("a"))
                if not _acquire(file.fileno(), lock):
                    raise InputError(
                        f"Another process is writing {path}. Wait for it, or choose another "
                        "name. If a launcher started several copies of this job, start one."
                    )
                _held.add(lock)
                cleanup.callback(_held.remove, lock)
                cleanup.callback(lock.unlink, missing_ok=True)

    with contextlib.ExitStack() as cleanup:
        decomp.first(acquire)
        yield


def _acquire(descriptor: int, lock: Path) -> bool:
    """Locks the open file `lock` without waiting. False if another process has it."""
    import fcntl  # Windows has none.

    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)  # On GPFS, flock is local to a node.
        # Its last holder may have removed this file just now.
        return os.path.samestat(os.fstat(descriptor), lock.stat())
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False
    except OSError:
        return True  # Some clusters mount their file systems without locks.


def _sync(path: Path, mode: int) -> None:
    """Flushes a file or a folder to the disk, so that it survives a power cut."""
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def atomic(path: Path, decomp: Decomposition = SERIAL) -> Iterator[Path]:
    """Yields a scratch path to write, which replaces `path` once it is complete and on the disk."""
    scratch = path.with_name(f".{path.name}.partial")

    def publish() -> None:
        _sync(scratch, os.O_RDWR)
        scratch.replace(path)
        with contextlib.suppress(OSError):  # Not every system can flush a folder.
            _sync(path.parent, os.O_RDONLY)

    with locked(path, decomp), writing(path):
        try:
            yield scratch
            decomp.total(0)  # Waits until every rank has written its part.
            decomp.first(publish)
        finally:
            if decomp.leads:
                scratch.unlink(missing_ok=True)


def check_version(path: Path, version: object, current: int) -> None:
    """Raises `InputError` unless the format `version` of a file is from 1 to `current`."""
    if version not in range(1, current + 1):
        raise InputError(
            f"{path} has format version {version}, and this hybridflow reads up to version "
            f"{current}. Upgrade hybridflow."
        )
