"""Writing files so that nothing is lost: atomically, and never over a result unasked."""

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
    if decomp.first(path.is_dir):
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if decomp.first(path.exists) and not overwrite:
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


_held: set[Path] = set()


@contextlib.contextmanager
def locked(path: Path, decomp: Decomposition = SERIAL) -> Iterator[None]:
    """Keeps other processes from writing `path`. The lock goes with the process."""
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
    import fcntl  # Windows has none.

    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)  # On GPFS, flock is local to a node.
        # Its last holder may have removed this file just now.
        return os.path.samestat(os.fstat(descriptor), lock.stat())
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False
    except OSError:
        return True  # Some clusters mount their file systems without locks.


def _sync_folder(folder: Path) -> None:
    """Makes a new name survive a power cut, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def atomic(path: Path, decomp: Decomposition = SERIAL) -> Iterator[Path]:
    """A scratch name to write to. It replaces `path` only once it is whole and on the disk."""
    scratch = path.with_name(f".{path.name}.partial")

    def publish() -> None:
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
        _sync_folder(path.parent)

    with locked(path, decomp), writing(path):
        try:
            yield scratch
            decomp.total(0)  # Every rank has written its part.
            decomp.first(publish)
        finally:
            if decomp.leads:
                scratch.unlink(missing_ok=True)


def check_version(path: Path, found: object, current: int) -> None:
    if found not in range(1, current + 1):
        raise InputError(
            f"{path} has format version {found}, and this hybridflow reads up to version "
            f"{current}. Upgrade hybridflow."
        )
