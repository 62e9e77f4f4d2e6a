"""Mathematics on the sphere: transforms at arbitrary points, Wigner d, quadrature."""
