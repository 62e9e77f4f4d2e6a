"""The cosmology of each sample of a fit, exact or emulated."""
