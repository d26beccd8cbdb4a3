"""`rejuv backup`: copies a daemon's store to a file."""

from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.shared.data_dir import find_data_dir
from monitor.cli.shared.options import ConfigOption, DataDirOption
from monitor.cli.shared.output import fail, say
from monitor.store.backup import back_up
from monitor.store.database import StoreError


def command(
    file: Annotated[Path, typer.Argument(help="The file to write.")],
    config: ConfigOption = None,
    data_dir: DataDirOption = None,
) -> None:
    """Safe while the daemon runs. It overwrites only an earlier backup."""
    directory = find_data_dir(data_dir, config)
    try:
        back_up(directory, file)
    except StoreError as error:
        fail(str(error), code=1)
    say(f"Backed up {directory} to {file}.")
