"""SACC files, ours and other programs'."""
