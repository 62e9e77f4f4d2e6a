"""Reading what users have on disk: tables, n(z) and maps."""
