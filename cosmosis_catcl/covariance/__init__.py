"""The Gaussian covariance of a whole data vector."""
