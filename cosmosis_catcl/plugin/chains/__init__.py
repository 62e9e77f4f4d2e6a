"""Ties a chain to its inputs, so that an old chain is never taken for a new one."""
