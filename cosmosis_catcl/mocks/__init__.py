"""Simulated catalogs."""
