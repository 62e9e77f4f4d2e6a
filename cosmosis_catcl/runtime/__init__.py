"""What a run may use: cores, memory, ranks, progress, scratch space, locks and atomic writes."""
