"""The experiments of the paper, one a module. Each has `run(trial)`, which yields its checks."""
