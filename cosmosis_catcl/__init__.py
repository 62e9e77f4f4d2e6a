"""Angular power spectra straight from source catalogs, and their CosmoSIS likelihood."""
