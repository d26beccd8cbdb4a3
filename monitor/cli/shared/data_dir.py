"""Finds the data directory for the commands that work on it directly."""

from pathlib import Path

from monitor.cli.shared import config_file
from monitor.cli.shared.output import fail
from monitor.config import Config


def find_data_dir(data_dir: Path | None, config_path: Path | None) -> Path:
    config = config_file.load(config_path) if config_path else Config()
    if config.kafka and config.kafka.state_topic:
        fail("a cluster keeps its state in Kafka, not in data_dir; back up the state topic")
    return data_dir or config.data_dir
