"""Runs a subcommand in this process."""

import json

from typer.testing import CliRunner

from monitor.cli.main import build


def rejuv(*arguments, stdin=None):
    """The result has `exit_code`, `stdout` and `stderr`. An exception fails the test."""
    words = [str(argument) for argument in arguments]
    return CliRunner().invoke(build(lazy=True), words, input=stdin, catch_exceptions=False)


def rejuv_json(*arguments, stdin=None):
    """What a subcommand prints with --json. It must succeed."""
    result = rejuv(*arguments, "--json", stdin=stdin)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)
