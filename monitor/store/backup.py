"""Copies a data directory's store to one file, and puts such a file back."""

import os
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

from monitor.store.database import (
    FILE_NAME,
    StoreError,
    check_database,
    lock_directory,
    looks_like_store,
)


def back_up(directory: Path, target: Path) -> None:
    """Works while a daemon runs. `target` is replaced only by a complete, checked copy."""
    source = directory / FILE_NAME
    if not source.is_file():
        raise StoreError(f"{directory} holds no store; name the daemon's data_dir")
    if target.resolve().parent == directory.resolve() and target.name.startswith(FILE_NAME):
        raise StoreError(f"{target} is part of the store itself; choose another file")
    if _holds_something_else(target):
        raise StoreError(f"{target} exists, and is not a backup of rejuv; choose another file")
    _copy_checked(source, partial := Path(f"{target}.partial"))
    _rename(partial, target)


def restore(backup: Path, directory: Path) -> Path | None:
    """Needs the daemon to be stopped. Returns where the store that was there has been kept."""
    if not backup.is_file():
        raise StoreError(f"{backup} is not a file")
    lock, store = lock_directory(directory), directory / FILE_NAME
    try:
        _copy_checked(backup, partial := directory / "restoring.sqlite")
        kept = directory / f"before-restore-{time.time_ns() // 1000}.sqlite"
        # The log goes last. Until the new file is in place, a daemon finds no store to apply it to.
        for suffix in ("", "-shm", "-wal"):
            if (old := Path(f"{store}{suffix}")).exists():
                _rename(old, Path(f"{kept}{suffix}"))
        _rename(partial, store)
        return kept if kept.exists() else None
    finally:
        os.close(lock)


def _holds_something_else(path: Path) -> bool:
    """An empty file, as `mktemp` makes, holds nothing."""
    with suppress(OSError):  # it is absent, or cannot be written either
        size = path.stat().st_size
        return not path.is_file() or (size > 0 and not looks_like_store(path))
    return False


def _copy_checked(source: Path, target: Path) -> None:
    try:
        target.unlink(missing_ok=True)
        target.touch(mode=0o600)
        with (
            closing(sqlite3.connect(f"{source.absolute().as_uri()}?mode=ro", uri=True)) as original,
            closing(sqlite3.connect(target)) as copy,
        ):
            original.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")  # so that it is one file
            if check_database(copy, source):
                raise StoreError(f"{source} is empty")
    except (sqlite3.Error, OSError, StoreError) as error:
        with suppress(OSError):
            target.unlink(missing_ok=True)
        if isinstance(error, StoreError):
            raise
        why = getattr(error, "strerror", None) or error
        raise StoreError(f"cannot copy {source} to {target.parent}: {why}") from None


def _rename(source: Path, target: Path) -> None:
    try:
        source.replace(target)
    except OSError as error:
        raise StoreError(f"cannot write {target}: {error.strerror}") from None
