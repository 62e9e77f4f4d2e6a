"""What the user adds to the theory: own models, files, ties, and the names of parameters."""
