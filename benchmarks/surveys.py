"""Seeded catalogs on footprints like those of KiDS-1000 and DES Y3."""

from pathlib import Path

import ducc0
import numpy as np

#: Boxes of (least RA, greatest RA, least dec, greatest dec).
FOOTPRINTS = {
    "kids": [(129, 238, -4, 4), (-30, 53, -36, -26)],
    "des": [(-60, 90, -65, -40), (0, 50, -40, 5), (50, 90, -40, -18), (-43, 0, -2, 2)],
    "sky": [(0, 360, -90, 90)],
}
#: This share of the cells, half a degree wide, is masked.
HOLES = 0.2
SHAPE_NOISE, SIGNAL_LMAX = 0.27, 1024


def positions(footprint, n, rng):
    """RA and dec (2, n) in degrees, in no order."""
    boxes = np.array(FOOTPRINTS[footprint], float)
    boxes[:, 2:] = np.sin(np.radians(boxes[:, 2:]))
    area = np.diff(boxes[:, :2])[:, 0] * np.diff(boxes[:, 2:])[:, 0]
    clear = np.random.default_rng(0).random((721, 361)) > HOLES
    parts, count = [], 0
    while count < n:
        box = boxes[rng.choice(len(boxes), min(n, 1_000_000), p=area / area.sum())].T
        ra = rng.uniform(box[0], box[1]) % 360
        dec = np.degrees(np.arcsin(rng.uniform(box[2], box[3])))
        kept = clear[(2 * ra).astype(int), (2 * dec + 180).astype(int)]
        parts.append(np.array([ra[kept], dec[kept]]))
        count += kept.sum()
    return np.hstack(parts)[:, :n]


def angles(ra, dec):
    """Rows of colatitude and longitude, in radians."""
    return np.radians(np.stack([90 - dec, ra], axis=1))


def shapes(footprint, n, rng):
    """Rows of RA, dec, weight, and two components of one E-mode shear field with shape noise."""
    ra, dec = positions(footprint, n, rng)
    ell = np.concatenate([np.arange(m, SIGNAL_LMAX + 1) for m in range(SIGNAL_LMAX + 1)])
    modes = np.random.default_rng(0).normal(size=2 * len(ell)).view(complex)
    modes *= np.sqrt(1e-8 / (1 + ell / 50) ** 1.3) * (ell >= 2)
    shear = ducc0.sht.synthesis_general(
        alm=modes[None],
        spin=2,
        lmax=SIGNAL_LMAX,
        loc=angles(ra, dec),
        epsilon=1e-4,
        mode="GRAD_ONLY",
        nthreads=0,
    )
    return np.vstack([ra, dec, rng.uniform(0.5, 1.5, n), rng.normal(shear, SHAPE_NOISE)])


def write(folder: Path, footprint, sources, shears, lenses):
    """One file for each field. A lens sample is a fifth of `sources`, and its randoms twice."""
    rng = np.random.default_rng(1)
    for i in range(shears):
        np.save(folder / f"source_{i}.npy", shapes(footprint, sources, rng))
    for i in range(lenses):
        np.save(folder / f"lens_{i}.npy", positions(footprint, sources // 5, rng))
    if lenses:
        np.save(folder / "randoms.npy", positions(footprint, 2 * sources, rng))
