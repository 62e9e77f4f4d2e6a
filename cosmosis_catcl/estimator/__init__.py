"""The catalog-based estimator. It takes arrays, opens no file and prints nothing."""
