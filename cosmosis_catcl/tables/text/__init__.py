"""Reads text tables, inferring their encoding and layout."""
