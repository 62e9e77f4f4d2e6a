"""Parses and evaluates the expressions on columns that an ini holds."""
