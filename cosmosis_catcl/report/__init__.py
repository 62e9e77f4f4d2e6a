"""One self-contained HTML page about a SACC file."""
