"""The ini: declaring, parsing and documenting options."""
