"""Theory spectra, the bandpowers that they predict, and their likelihood."""
