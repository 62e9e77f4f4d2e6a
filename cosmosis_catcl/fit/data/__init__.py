"""The data sets of a fit: their fields, the points that are kept, and the likelihood."""
