"""The kinds of system. Each checks its arguments and makes its `Dynamics`."""
