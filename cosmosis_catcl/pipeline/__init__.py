"""Ini options, and the setup and execute of each CosmoSIS module."""
