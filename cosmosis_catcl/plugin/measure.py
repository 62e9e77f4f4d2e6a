"""catcl_measure: in setup, make sure that a SACC file holds the measurement of an ini."""

from cosmosis.datablock import DataBlock

from ..job.request import read_job
from ..job.run import ensure_measured
from ..runtime.mpi import failing_together
from .compat import communicator_of_chain, ini_of_setup, plain_messages


@plain_messages()
def setup(block: DataBlock) -> None:
    """Measure, unless `sacc_file` already holds the result; then the catalogs need not exist."""
    comm = communicator_of_chain()
    with failing_together(comm):
        ensure_measured(read_job(*ini_of_setup(block)), comm, inputs_may_be_gone=True)


def execute(block: DataBlock) -> int:
    """There is nothing to do for a sample."""
    return 0
