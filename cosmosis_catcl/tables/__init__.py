"""Reads FITS, HDF5, Parquet and text files as named columns, unaware of sources or fields."""
