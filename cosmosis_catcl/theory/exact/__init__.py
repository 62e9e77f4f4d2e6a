"""The exact cosmology: distances, growth and P(k) from pyccl and CAMB."""
