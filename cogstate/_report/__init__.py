"""What an evaluation leaves: tables, plots and the report."""
