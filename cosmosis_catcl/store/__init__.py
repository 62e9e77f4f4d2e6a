"""What we write to disk: the SACC file, and the scratch files behind it."""
