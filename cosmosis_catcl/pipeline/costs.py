"""The bytes that each step of the estimator takes, from its arrays and from measured peaks."""

from ..sphere.alm import alm_size

#: Python and the libraries that a measurement loads.
LIBRARIES = 250_000_000
#: For each pixel of a map: what is kept beside its values, and the peak while it is read.
PIXEL_KEPT, PIXEL_READ = 24, 48
#: For each row of a chunk, beyond the sources themselves: weighted values and ducc0's sorting.
ROW_WORK = 64


def amount(size: float) -> str:
    """Bytes, for people."""
    for unit in ("MB", "GB", "TB"):
        scaled = size / 1000 ** (" kMGT".index(unit[0]))
        if scaled < 999.5:
            break
    return f"{scaled:.3g} {unit}"


def alm_memory(lmax: int, components: int) -> int:
    """A set of harmonic coefficients."""
    return 16 * components * alm_size(lmax)


def transform_memory(lmax: int, components: int) -> int:
    """One transform at arbitrary points: its result, and ducc0's oversampled grid."""
    return 35 * components * (lmax + 1) ** 2
