"""catcl_measure: in setup, make sure that a SACC file holds the measurement of an ini."""

from cosmosis.datablock import DataBlock

from ..config.ini import Ini
from ..config.like_options import LIKE_MODULE
from ..config.theory_options import THEORY_MODULE, TheoryOptions
from ..errors import CatclError
from ..job.request import Job, read_job
from ..job.run import ensure_measured
from ..runtime.mpi import failing_together
from .compat import communicator_of_chain, ini_of_setup, plain_messages


def _require_a_fit(ini: Ini, job: Job) -> None:
    path, theories = job.options.sacc_file, ini.options_of(THEORY_MODULE.file_name, TheoryOptions)
    fitted = [options.sacc_file.resolve() for options in theories.values()]
    if path.resolve() not in fitted or not ini.modules_of(LIKE_MODULE.file_name):
        raise CatclError(
            f"[{job.section}] refit_covariance: T needs catcl_theory and catcl_like modules that "
            f"fit {path}; leave it out to refit wherever that can be done"
        )


@plain_messages()
def setup(block: DataBlock) -> None:
    """Measure, unless `sacc_file` already holds the result; then the catalogs need not exist."""
    comm = communicator_of_chain()
    with failing_together(comm):
        ini, section = ini_of_setup(block)
        job = read_job(ini, section)
        if job.options.refit_covariance:
            _require_a_fit(ini, job)
        ensure_measured(job, comm, inputs_may_be_gone=True)


def execute(block: DataBlock) -> int:
    """There is nothing to do for a sample."""
    return 0
