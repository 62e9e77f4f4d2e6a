"""Manages a run's cores, memory, MPI ranks, progress output, scratch files and locks."""
