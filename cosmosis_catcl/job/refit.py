"""The second pass of `refit_covariance`: the covariance again, with a best fit as its signal."""

import shutil
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import CatclError, error_context
from ..runtime.display import Display
from ..runtime.lock import locked, scratch_folder
from ..runtime.mpi import failing_together, on_first_rank
from ..runtime.resources import Communicator
from .fitted_signal import Refit
from .request import Job, own_cache
from .reuse import ReuseDecision, decide_reuse, stored_record
from .run import run_job

#: A refitted covariance is kept while a new best fit has its auto-spectra to this fraction, so
#: that variants of one analysis share it.
SAME_FIT = 0.03


def stored_refit(job: Job) -> dict[str, Any]:
    """What `sacc_file` records of the fit behind its covariance; empty before the second pass."""
    stored = stored_record(job)
    return {} if stored is None else dict(stored.provenance.get("refit", {}))


def refit_covariance(job: Job, refit: Refit, comm: Communicator, display: Display) -> None:
    """Rewrite `sacc_file` with this signal, unless it has one as good. Every rank calls this."""
    path, record = job.options.sacc_file, refit.record(job.request.bins)
    lock = ExitStack()

    def decide() -> ReuseDecision | None:
        if not _same_fit(stored_refit(job), record):
            with error_context(f"[{job.section}] sacc_file"):
                lock.enter_context(locked(path, scratch, display.message))
        if _same_fit(stored_refit(job), record):
            display.message(f"The covariance in {path} already has a fit within {SAME_FIT:.0%}")
            return None
        decision = decide_reuse(job, {}, inputs_may_be_gone=True)
        if gone := decision.inputs.gone:
            raise CatclError(
                f"[{job.section}] refit_covariance: it needs {gone[0]}, which is gone. To fit "
                f"{path} with its present covariance, take {job.section} out of the modules"
            )
        return decision

    with lock, failing_together(comm):
        scratch = on_first_rank(comm, lambda: scratch_folder(path, job.options.scratch_dir))
        if (decision := on_first_rank(comm, decide)) is None:
            return
        display.message(f"Recomputing the covariance in {path} with the best fit's spectra")
        run_job(replace(job, refit=refit), decision.inputs, scratch, comm, display)
        comm.gather(None)  # Every rank has finished with the transforms.
        if comm.rank == 0 and job.options.cache_dir == own_cache(job.options):
            shutil.rmtree(own_cache(job.options), ignore_errors=True)


def _same_fit(stored: dict[str, Any], new: dict[str, Any]) -> bool:
    before = stored.get("auto_spectra", {})
    return bool(before) and all(
        name in before and np.allclose(before[name], spectrum, rtol=SAME_FIT, atol=0)
        for name, spectrum in new["auto_spectra"].items()
    )
