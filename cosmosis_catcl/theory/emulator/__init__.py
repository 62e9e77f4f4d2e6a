"""Learns the exact solution of catcl_cosmology over given ranges. See docs/emulator.md."""
