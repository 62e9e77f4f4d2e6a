"""Takes the hidden shift out of a blinded file, and writes the true data to a new one."""

from pathlib import Path

import numpy as np

from ..errors import CatclError, error_context
from ..runtime.display import Display
from ..sacc_io.reading import read_sacc
from ..sacc_io.record import read_record
from ..sacc_io.rewriting import copy_with_bandpowers
from ..theory.blinding import BlindingScheme, HiddenShift
from .blinding import read_secret
from .request import Job
from .reuse import settings, stored_record

#: A change of the reference spectra since blinding, beyond which the shift may have changed too.
NOTABLE_DRIFT = 2e-3


def unblind_job(job: Job, display: Display) -> Path:
    """Write the true data beside `sacc_file`, and give that path. It needs no catalog.

    The cosmology and the ranges are those that the file records, and only the secret is the job's.
    """
    assert job.blind is not None
    path, secret, stored = job.options.sacc_file, read_secret(job), stored_record(job)
    if stored is None or "blinding" not in stored.provenance:
        state = "does not exist" if stored is None else "is not blinded"
        raise CatclError(f"[{job.section}] sacc_file: {path} {state}; run `catcl measure` first")
    record = stored.provenance["blinding"]
    if record["secret_check"] != secret.check:
        raise CatclError(
            f"[{job.blind.section}] secret_file: {job.blind.options.secret_file} does not hold the "
            f"secret that {path} was blinded with, so nothing was written"
        )
    origin = stored.provenance["fingerprint"]
    target = path.with_name(f"{path.stem}_unblinded{path.suffix}")
    if target.exists():
        earlier = read_record(target)
        if earlier is None or earlier.provenance.get("unblinded") != origin:
            raise CatclError(f"{target} exists, and is not the true data of {path}; move it away")
    if stored.provenance["settings"] != settings(job):
        display.warn(f"{path} was measured with other options than the ini now has")

    blinded = read_sacc(path)
    with error_context(str(path)):
        shift = HiddenShift(BlindingScheme(**record["scheme"]), secret, blinded.nz)
    measurement, sizes = shift.applied(blinded.measurement, blind=False)
    if not np.allclose(sizes, record["reference_sizes"], rtol=NOTABLE_DRIFT, atol=0):
        drift = np.max(np.abs(np.divide(sizes, record["reference_sizes"]) - 1))
        display.warn(
            f"the reference spectra have changed by {drift:.1%} since {path} was blinded, as with "
            "another version of CAMB or pyccl, so the shift is removed only to about that "
            "accuracy. For exact values, measure without blind into another sacc_file"
        )
    # Without these keys, catcl_measure neither reuses nor replaces the file.
    dropped = ("blinding", "settings", "fingerprint")
    provenance = {key: value for key, value in blinded.provenance.items() if key not in dropped}
    copy_with_bandpowers(path, target, measurement, provenance | {"unblinded": origin})
    return target
