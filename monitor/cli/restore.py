"""`rejuv restore`: replaces a daemon's store with a backup."""

from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.shared.data_dir import find_data_dir
from monitor.cli.shared.options import ConfigOption, DataDirOption
from monitor.cli.shared.output import fail, say
from monitor.store.backup import restore
from monitor.store.database import StoreError


def command(
    file: Annotated[Path, typer.Argument(help="A file that `rejuv backup` wrote.")],
    config: ConfigOption = None,
    data_dir: DataDirOption = None,
) -> None:
    """Stop the daemon first. The store that is replaced stays in the data directory."""
    directory = find_data_dir(data_dir, config)
    try:
        kept = restore(file, directory)
    except StoreError as error:
        fail(str(error), code=1)
    say(f"Restored {directory} from {file}." + f" The old store is {kept}." * bool(kept))
