"""Sources on small footprints."""

import numpy as np
from scipy.spatial.transform import Rotation

#: RA and dec, in degrees.
CENTRES = {
    "mid-latitude": (150, 35),
    "across RA = 0": (0, -20),
    "north pole": (0, 90),
    "south pole": (70, -90),
    "beside a pole": (200, 88.5),
}


def patch(rng, n, centre, radius):
    """RA and dec (2, n), uniform within `radius` degrees of `centre`."""
    theta = 2 * np.arcsin(np.sin(np.radians(radius) / 2) * np.sqrt(rng.random(n)))
    phi = rng.uniform(0, 2 * np.pi, n)
    polar = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], 1)
    x, y, z = Rotation.from_euler("yz", [90 - centre[1], centre[0]], degrees=True).apply(polar).T
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
