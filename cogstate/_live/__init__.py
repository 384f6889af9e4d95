"""The line protocol of `cogstate stream`."""
