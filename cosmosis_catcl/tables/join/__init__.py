"""Adds the columns of other files to a table, by id or row by row."""
