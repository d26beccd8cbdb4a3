"""`rejuv backup`: copies a daemon's store to a file."""

from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.shared.data_dir import find_data_dir
from monitor.cli.shared.options import ConfigOption, DataDirOption
from monitor.cli.shared.output import fail, say
from monitor.store.backup import back_up
from monitor.store.database import StoreError

# SQLite keeps the id of the application that owns a file at this place in its header.
_APPLICATION_ID, _APPLICATION_ID_OFFSET = b"rjuv", 68


def command(
    file: Annotated[Path, typer.Argument(help="The file to write.")],
    config: ConfigOption = None,
    data_dir: DataDirOption = None,
) -> None:
    """Safe while the daemon runs. It overwrites only an earlier backup."""
    directory = find_data_dir(data_dir, config)
    if _holds_something_else(file):
        fail(f"{file} exists, and is not a backup of rejuv; name another file to write")
    try:
        back_up(directory, file)
    except StoreError as error:
        fail(str(error), code=1)
    say(f"Backed up {directory} to {file}.")


def _holds_something_else(file: Path) -> bool:
    """An empty file, as `mktemp` makes, holds nothing."""
    try:
        if not file.is_file():
            return file.exists()
        with file.open("rb") as opened:
            header = opened.read(_APPLICATION_ID_OFFSET + len(_APPLICATION_ID))
    except OSError as error:
        fail(f"cannot write {file}: {error.strerror}", code=1)
    return bool(header) and header[_APPLICATION_ID_OFFSET:] != _APPLICATION_ID
