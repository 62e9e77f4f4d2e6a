"""Writes this package's SACC files, and reads both these and those of other programs."""
