"""Setup and execute of the four CosmoSIS modules, and their use of the data block."""
