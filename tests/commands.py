"""Run the `cogstate` command in this process, which saves starting Python and its libraries."""

import io
from contextlib import redirect_stderr, redirect_stdout
from unittest import mock

from cogstate._cli.main import main


def run_here(arguments, given=b""):
    """Return the exit status, the output and the errors. What would be a traceback is raised."""
    printed, complaints, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch("sys.argv", ["cogstate", *arguments]),
        mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(given))),
        mock.patch("signal.signal"),
        redirect_stdout(printed),
        redirect_stderr(complaints),
    ):
        try:
            main()
        except SystemExit as ending:
            status = ending.code or 0
    return status, printed.getvalue(), complaints.getvalue()
