"""Reads the additive templates of a fit.

A template is a SACC file with some of the data's spectra, and is named by that file. One in the
data's own bins is added after the windows. Any other is a table of C_l, and passes through them.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...arrays import FloatArray
from ...errors import CatclError, error_context
from ...sacc_io.dataset import DataSet, SpectrumBlock, read_data_set
from ...sacc_io.matching import ELL_TOLERANCE, spectra_by_pair
from ...theory.bandpowers import BlockSpectrum, convolve_part
from ...theory.points import KeptPoints, rows_of


def template_name(path: Path) -> str:
    """The name of its amplitude: that of the file, up to the first dot."""
    return path.name.split(".")[0].lower()


def read_additive(paths: Sequence[Path], kept: Sequence[KeptPoints]) -> dict[str, FloatArray]:
    """What each template adds to the points kept, by its name."""
    found = {}
    for path in paths:
        if (name := template_name(path)) in found:
            raise CatclError(f"two files would have the amplitude {name}; rename {path}")
        template = read_data_set(path)
        with error_context(str(path)):
            found[name] = _bandpowers(template, kept)
    return found


def _bandpowers(template: DataSet, kept: Sequence[KeptPoints]) -> FloatArray:
    """What `template` adds to the points kept. It adds nothing to a spectrum that it lacks."""
    blocks = spectra_by_pair(template)
    if not any((part.stored.pair, part.stored.component) in blocks for part in kept):
        labels = ", ".join(block.label for block in template.blocks) or "no angular spectrum"
        raise CatclError(f"it has none of the fit's spectra, but {labels}; use the data's names")
    rows = rows_of(kept)
    found = np.zeros(len(rows))
    for part in kept:
        if part.points.size and (block := blocks.get((part.stored.pair, part.stored.component))):
            found[rows.searchsorted(part.rows)] = _at_points(
                block, template.values[block.rows], part
            )
    return found


def _at_points(block: SpectrumBlock, values: FloatArray, part: KeptPoints) -> FloatArray:
    if not np.isfinite(values).all():
        raise CatclError(f"its {block.label} is not finite")
    same = np.isclose(part.stored.ell[:, None], block.ell, rtol=ELL_TOLERANCE)
    if not (block.windows or same.any(axis=0).all()):
        order = np.argsort(block.ell)
        table = BlockSpectrum(f"its {block.label}", block.ell[order], values[order])
        return convolve_part(part, table, part.stored.component)
    if not (present := same[part.points].any(axis=1)).all():
        raise CatclError(
            f"its {block.label} has no bandpower at l = {part.ell[~present][0]:g}; give it the "
            "data's bins, or make it a table of C_l without windows"
        )
    return np.asarray(values[same[part.points].argmax(axis=1)])
