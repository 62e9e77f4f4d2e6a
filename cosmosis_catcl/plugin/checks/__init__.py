"""Checks that whatever a user typed either acts, or is named in a warning."""
