"""Simulates catalogs and maps with known spectra. docs/mocks.md describes what is simulated."""
