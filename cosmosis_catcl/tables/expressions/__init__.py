"""Expressions on columns, as typed in an ini."""
