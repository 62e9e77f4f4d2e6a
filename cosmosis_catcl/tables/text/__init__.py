"""Text tables: their encoding, their layout and their rows."""
