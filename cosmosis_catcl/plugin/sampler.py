"""`sampler = catcl`: our sampler as one of CosmoSIS's. Importing this file registers it."""

from pathlib import Path

import numpy as np
from cosmosis.samplers import ParallelSampler

from ..config.ini import Ini
from ..config.options import Section
from ..config.sampler_options import SamplerOptions
from ..runtime.display import Display
from ..runtime.mpi import communicator
from .compat import plain_messages
from .rejections import forget_rejections


def sampler_options(ini: Ini) -> SamplerOptions:
    typed = ini.section("catcl") if ini.parser.has_section("catcl") else Section("catcl", {})
    return typed.parse(SamplerOptions)


def _checkpoint_of(chain: Path) -> Path:
    stem = chain.with_suffix("") if chain.suffix in (".txt", ".fits") else chain
    return Path(f"{stem}.sampler_status.npz")


class CatclSampler(ParallelSampler):
    """Writes a weighted chain when it has converged, with the columns that nautilus has."""

    parallel_output = False
    internal_resume = True
    sampler_outputs = [("log_weight", float), ("prior", float), ("post", float)]

    @plain_messages()
    def config(self) -> None:
        self._options, self._done = sampler_options(Ini(self.ini)), False

    def is_converged(self) -> bool:
        return self._done

    def worker(self) -> None:
        self.execute()
        self.pool.wait()

    @plain_messages()
    def execute(self) -> None:
        from ..fit.fit import Fit
        from ..fit.pipeline import PipelineEvaluator, parameters_of
        from ..fit.sampling import sample_fit

        comm = communicator(getattr(self.pool, "comm", None))
        try:
            checkpoint = Path(f"{self.output.name_for_sampler_resume_info()}.npz")
        except NotImplementedError:  # The output is no file.
            checkpoint = None
        options, pipeline = self._options, self.pipeline
        fit = Fit.of(parameters_of(pipeline), PipelineEvaluator(pipeline))
        posterior = sample_fit(
            fit.parameters,
            fit.evaluate,
            fit.evaluator.surveys,
            comm,
            Display(quiet=comm.rank > 0),
            n_eff=options.n_eff,
            seed=options.seed,
            cores=self.pool.size if self.pool and comm.size == 1 else None,
            checkpoint=checkpoint,
            resume=options.resume,
            start_from=options.start_from and _checkpoint_of(options.start_from),
        )
        self._done = True
        forget_rejections(pipeline)  # The sampler has printed its own counts.
        # CosmoSIS adds up these counts, which have missed the samples of other processes.
        pipeline.run_count = posterior.evaluations * (comm.rank == 0)
        pipeline.run_count_ok = (posterior.evaluations - posterior.failures) * (comm.rank == 0)
        if self.pool and comm.size == 1:
            self.pool.data = posterior.evaluations  # The --smp pool of CosmoSIS 3.26 lacks it.
        if comm.rank:
            return
        names = [name.lower() for name in pipeline.output_names()]
        rows, log_weights = np.transpose([posterior[n] for n in names]), np.log(posterior.weights)
        priors = np.array([fit.parameters.log_priors(x).sum() for x in posterior.samples])
        posteriors = priors + posterior.log_likelihood
        self.distribution_hints.set_from_sample(
            posterior.samples, posteriors, log_weights=log_weights
        )
        for row in np.column_stack([rows, log_weights, priors, posteriors]):
            self.output.parameters(row)
        self.output.final("efficiency", posterior.n_eff / posterior.evaluations)
        self.output.final("inherited", int(posterior.inherited))
        self.output.final("neff", posterior.n_eff)
        self.output.final("nsample", len(rows))
        self.output.final("log_z", posterior.log_evidence)
        self.output.final("log_z_error", posterior.log_evidence_error)
