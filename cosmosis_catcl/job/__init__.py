"""One measurement from ini to file: check, plan, read, estimate, write. See `run`."""
