"""Turns table columns into sources, and reads maps, redshift distributions and beams."""
