"""Columns as sources; survey presets, maps, redshift distributions and frames."""
