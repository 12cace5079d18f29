"""Atomic file writes, file locks, and checks against overwriting a result by accident."""

import contextlib
import errno
import glob
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from hybridflow.errors import HybridflowError, InputError
from hybridflow.parallel.decomposition import SERIAL, Decomposition

_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP  # from file systems mounted without them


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


@contextlib.contextmanager
def _record_lock(name: Path) -> Iterator[None]:
    """Hold a POSIX record lock on the file `name`, or raise `TimeoutError` if another process does.

    On GPFS only such a lock is seen by other nodes. It needs a file of its own, since on NFS it
    would clash with this very process's `flock`.
    """
    import fcntl  # Windows has none.

    with name.open("a") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(file.fileno()), name.stat()):
                raise TimeoutError  # Its last holder has removed it, and another has made it anew.
        except (BlockingIOError, PermissionError, FileNotFoundError):
            raise TimeoutError from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        try:
            yield
        finally:
            name.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(path: Path, decomp: Decomposition = SERIAL) -> Iterator[None]:
    """A context in which no other job can write `path`. The lock ends if this process dies."""
    import filelock  # slow to import

    def acquire() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        name = path.parent.resolve() / f".{path.name}.flock"
        # A soft lock would outlive a job that is killed, and keep another node from resuming it.
        lock = filelock.FileLock(name, timeout=0, is_singleton=True, fallback_to_soft=False)
        try:
            cleanup.enter_context(lock)
            if lock.lock_counter == 1 and sys.platform != "win32":
                cleanup.enter_context(_record_lock(name.with_suffix(".lock")))
        except TimeoutError:
            raise InputError(
                f"Another process is writing {path}. Wait for it, or choose another name. If a "
                "launcher started several copies of this job, start one."
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        if lock.lock_counter <= 1 and os.name == "posix":  # On Windows, filelock removes the file.
            cleanup.callback(name.unlink, missing_ok=True)

    with contextlib.ExitStack() as cleanup:
        decomp.first(writing(path)(acquire))
        yield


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


def _drafts(target: Path) -> dict[int, Path]:
    """The folders of the unfinished replacements of `target`, by their numbers, which count up."""
    folders = target.parent.glob(f"{glob.escape(target.name)}.new-*/")
    return {int(n): x for x in folders if (n := x.name.rpartition("-")[2]).isdecimal()}


def resumed_folder(target: Path) -> Path:
    """The folder of the results that `replacing` goes on with, if it is asked to resume."""
    return drafts[max(drafts)] if (drafts := _drafts(target)) else target.parent


def way_back(target: Path) -> str:
    """What to add to a refusal to resume `target`, if a draft hides its earlier results."""
    drafts = " and ".join(map(str, _drafts(target).values()))
    hint = f" An unfinished overwrite is in {drafts}. Remove that to resume the earlier results."
    return hint if drafts else ""


@contextlib.contextmanager
def replacing(
    target: Path, names: Iterable[str], resume: bool, decomp: Decomposition = SERIAL
) -> Iterator[Path]:
    """Lock `target`, and yield the folder in which long work is to write the results `names`.

    That is the folder of `target`, unless it has such results already. They then stay untouched
    while the new ones are made in a draft folder beside `target`, and give way only when the
    context ends without an error. Otherwise the draft is kept unless it is empty, and `resume`
    goes on in it.
    """
    home, earlier = target.parent, [target.with_name(name) for name in names]

    def choose() -> Path:
        drafts = _drafts(target)
        if resume or not (drafts or any(map(Path.exists, earlier))):
            return resumed_folder(target)
        (draft := target.with_name(f"{target.name}.new-{max(drafts, default=0) + 1}")).mkdir()
        return draft

    def publish() -> None:
        for path in earlier:
            if path.is_dir():
                shutil.rmtree(path)
            elif not (folder / path.name).exists():
                path.unlink(missing_ok=True)
        for path in list(folder.iterdir()):
            path.replace(home / path.name)
        for draft in _drafts(target).values():
            shutil.rmtree(draft)

    with locked(target, decomp):
        if (folder := decomp.first(writing(target)(choose))) == home:
            yield home
            return
        try:
            yield folder
        except BaseException as error:
            if decomp.leads and not any(folder.iterdir()):
                folder.rmdir()
            if resume and isinstance(error, InputError):
                error.args = (f"{error}{way_back(target)}",)
            raise
        decomp.total(0)  # Waits until every rank has closed its files.
        decomp.first(writing(target)(publish))


def check_version(path: Path, version: object, current: int) -> None:
    """Raises `InputError` unless the format `version` of a file is from 1 to `current`."""
    if version not in range(1, current + 1):
        raise InputError(
            f"{path} has format version {version}, and this hybridflow reads up to version "
            f"{current}. Upgrade hybridflow."
        )
