"""Run a command in this process, which saves starting Python and its libraries."""

import io
from contextlib import redirect_stderr, redirect_stdout
from unittest import mock

import cogstate._cli.main
import setlib._cli

MAINS = {"cogstate": cogstate._cli.main.main, "setlib": setlib._cli.main}


def run_here(arguments, given=b"", command="cogstate"):
    """Return the exit status, the output and the errors. What would be a traceback is raised."""
    printed, complaints, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch("sys.argv", [command, *arguments]),
        mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(given))),
        mock.patch("signal.signal"),
        redirect_stdout(printed),
        redirect_stderr(complaints),
    ):
        try:
            MAINS[command]()
        except SystemExit as ending:
            status = ending.code or 0
    return status, printed.getvalue(), complaints.getvalue()
