"""Checks that a measurement is what its user meant: masks that fit, and signs that are right."""
