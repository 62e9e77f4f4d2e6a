"""Any file as named columns. Nothing here knows about sources or fields."""
