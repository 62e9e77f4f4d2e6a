"""For `catcl run`: the fit between the two passes of `refit_covariance`."""

from functools import partial
from pathlib import Path

from cosmosis import LikelihoodPipeline

from ..config.measure_options import MEASURE_MODULE
from ..errors import CatclError, error_context
from ..job.fitted_signal import Refit
from ..job.refit import refit_covariance, stored_refit
from ..job.request import Job, read_job
from ..runtime.display import Display
from ..runtime.fingerprint import fingerprint
from ..runtime.mpi import failing_together, on_first_rank
from .chains.inputs import DIGEST, describe_modules, describe_parameters
from .compat import RunBeingSetUp, plain_messages, run_being_set_up, set_up_again


@plain_messages()
def refit_before_sampling(pipeline: LikelihoodPipeline) -> None:
    """Make the second pass for each measurement that asks for it. Every rank calls this."""
    run = run_being_set_up(pipeline)
    if run is None:
        return
    modules = run.ini.parser.get("pipeline", "modules").split()
    display = Display(quiet=run.comm.rank > 0)
    for name in (name for name in run.ini.sections_of(MEASURE_MODULE.file_name) if name in modules):
        with failing_together(run.comm):
            job = read_job(run.ini, run.ini.module_section(name))
            if not job.options.refit_covariance:
                continue
            refit = on_first_rank(run.comm, partial(_fit, pipeline, run, job, display))
        if refit is not None:
            refit_covariance(job, refit, run.comm, display)
            set_up_again(pipeline)


def _fit(
    pipeline: LikelihoodPipeline, run: RunBeingSetUp, job: Job, display: Display
) -> Refit | None:
    """The best fit to the job's file; None if its covariance has that of this very model."""
    from .best_fit import best_fit
    from .like import LikeStep
    from .theory import TheoryStep

    path, model = job.options.sacc_file, _model_fingerprint(run)
    steps = [getattr(module, "data", None) for module in pipeline.modules]
    theory = next((step for step in steps if isinstance(step, TheoryStep)), None)
    like = next((step for step in steps if isinstance(step, LikeStep)), None)
    with error_context(f"[{job.section}] refit_covariance"):
        if theory is None or like is None or Path(theory.data.path).resolve() != path.resolve():
            raise CatclError(f"it needs catcl_theory and catcl_like modules that fit {path}")
        if not like.uses_own_covariance:
            raise CatclError("it has no effect with covariance_file or covariance_mocks")
        if stored_refit(job).get("model") == model:
            display.message(f"The covariance in {path} already has this model's best fit")
            return None
        display.message("Finding the best fit, for the covariance ...")
        best, block = best_fit(pipeline, like.likelihood)
    chi2, size = block["data_vector", "catcl_chi2"], len(like.likelihood.data)
    display.message(f"The best fit has chi^2 = {chi2:.1f} for {size} points")
    parameters = dict(zip(map(str, pipeline.varied_params), best.tolist(), strict=True))
    return Refit(theory.all_spectra(theory.predict(block)), model, parameters)


def _model_fingerprint(run: RunBeingSetUp) -> str:
    """A fingerprint of all that decides the best fit, but for the SACC file and files' names."""
    inputs = describe_parameters(run.values, run.priors) | describe_modules(run.ini)
    return fingerprint(
        sorted(
            (label, text.split()[1] if text.startswith(DIGEST) else text)
            for label, text in inputs.items()
            if not label.endswith("sacc_file")
        )
    )
