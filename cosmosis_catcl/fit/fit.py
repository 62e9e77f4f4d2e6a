"""`Fit`: data, cuts, model and priors as one Python object."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from ..arrays import FloatArray
from ..config.like_options import LikeOptions
from ..config.options import Section
from ..config.sampler_options import SamplerOptions
from ..errors import CatclError
from ..estimator.results import Pair
from ..runtime.display import Display
from ..runtime.resources import SingleProcess
from ..sampler.posterior import Posterior
from ..theory.universe import SampleError
from .assembly import direct_evaluator, evaluator_of_ini, read_ini
from .best_fit import BestFit, find_best_fit, spread_starts
from .evaluation import Evaluation, Evaluator, joined
from .model.own_models import Source
from .parameters import IniSource, Parameters, Point
from .refit import Refit, RefitChoice, choices_of_ini
from .sampling import sample_fit

Options = Mapping[str, Any]


class Fit:
    """The posterior of one or more SACC files. It needs no CosmoSIS pipeline.

    A parameter is named as in a chain, as in ``cosmological_parameters--s_8``. A *point* is a dict
    of such names, and a parameter that it leaves out takes its starting value. An array of the
    varied parameters, in the order of `names`, is a point too.

    Args:
        sacc_file: The file to fit, or a list of files with independent data.
        values: A CosmoSIS values file, or a dict of section to name to a fixed value or to
            (low, start, high).
        priors: A priors file, or such a dict of texts like ``"gaussian 0 0.01"``.
        cosmology: The options of ``catcl_cosmology``.
        theory: The options of ``catcl_theory``. For several files it is a list, in which each
            has its own ``suffix``.
        like: The options of ``catcl_like``, or a list of them.
        models: Your own subclasses of `Model` and instances of `TracerKind`, or their files.

    Raises:
        CatclError: An option or a parameter is invalid, or a point cannot be computed.

    Example:
        >>> import numpy as np, sacc, cosmosis_catcl as catcl
        >>> z, data = np.linspace(0, 1, 101), sacc.Sacc()
        >>> data.add_tracer("NZ", "lens", z, np.exp(-0.5 * ((z - 0.5) / 0.05) ** 2))
        >>> cl = np.array([3.1e-5, 1.7e-5, 6.1e-6])
        >>> data.add_ell_cl("galaxy_density_cl", "lens", "lens", [50, 100, 200], cl)
        >>> data.add_covariance(np.diag(0.1 * cl) ** 2)
        >>> data.save_fits("lenses.sacc")
        >>> cosmology = {"omega_m": 0.3, "omega_b": 0.05, "h0": 0.67, "n_s": 0.96, "sigma_8": 0.81}
        >>> fit = catcl.Fit(
        ...     "lenses.sacc",
        ...     values={"cosmological_parameters": cosmology, "bin_bias": {"b1": (0.5, 1, 3)}},
        ...     cosmology={"transfer_function": "eisenstein_hu"},
        ... )
        >>> round(fit.best_fit().point["bin_bias--b1"], 1)
        1.5
    """

    def __init__(
        self,
        sacc_file: str | PathLike[str] | Sequence[str | PathLike[str]],
        values: IniSource,
        priors: IniSource | None = None,
        *,
        cosmology: Options | None = None,
        theory: Options | Sequence[Options] | None = None,
        like: Options | Sequence[Options] | None = None,
        models: Source | Sequence[Source] = (),
    ) -> None:
        files = [sacc_file] if isinstance(sacc_file, str | PathLike) else list(sacc_file)
        sources, data_sets = _listed(models), []
        each = zip(files, _each(theory, "theory", files), _each(like, "like", files), strict=True)
        for file, options, like_options in each:
            given = _listed(options.pop("models", ()))
            sources += [item for item in given if not isinstance(item, str | PathLike)]
            paths = [Path(item) for item in given if isinstance(item, str | PathLike)]
            typed = Section.of_values(
                "theory", options | {"sacc_file": Path(file), "models": paths}
            )
            data_sets.append((typed, Section.of_values("like", like_options)))
        self.parameters = Parameters.read(values, [] if priors is None else [priors])
        section = Section.of_values("cosmology", cosmology or {})
        self.evaluator: Evaluator = direct_evaluator(self.parameters, section, data_sets, sources)
        chosen = [like.parse(LikeOptions).refit_covariance for _, like in data_sets]
        self._refit([RefitChoice(value, "like") for value in chosen])

    @classmethod
    def from_ini(cls, ini: str | PathLike[str], overrides: Options | None = None) -> Self:
        """The fit that an ini would sample, with any other modules of its pipeline.

        Its measurement is made first, unless the SACC file holds it already. As for CosmoSIS,
        paths start from the working folder. `overrides` maps ``"section.option"`` to a value.
        """
        changes = {}
        for name, value in (overrides or {}).items():
            section, _, option = name.partition(".")
            if not option:
                raise CatclError(f"overrides: '{name}' is not of the form section.option")
            text = Section.of_values(section, {option: value}).text.get(option.lower(), "")
            changes[section, option] = text.replace("%", "%%")
        fit = cls.of(*evaluator_of_ini(parsed := read_ini(ini, changes)))
        fit._refit(choices_of_ini(parsed, fit.evaluator.surveys))
        return fit

    def _refit(self, choices: Sequence[RefitChoice]) -> None:
        if refit := Refit(self.parameters, self.evaluator.surveys, choices):
            refit.apply(refit.find(self.evaluator.predictions))

    @classmethod
    def of(cls, parameters: Parameters, evaluator: Evaluator) -> Self:
        """The fit of parts that are set up already, such as the modules of a running pipeline."""
        fit = cls.__new__(cls)
        fit.parameters, fit.evaluator = parameters, evaluator
        return fit

    @property
    def names(self) -> list[str]:
        """The varied parameters, in order."""
        return list(self.parameters.names)

    @property
    def start(self) -> dict[str, float]:
        """The starting value of each varied parameter."""
        return dict(zip(self.names, self.parameters.vector().tolist(), strict=True))

    @property
    def data(self) -> FloatArray:
        """The points kept, in the order of the files and of their rows."""
        return joined([survey.data.values[survey.rows] for survey in self.evaluator.surveys])

    @property
    def covariance(self) -> FloatArray:
        """The covariance of `data`, with the best fit as its signal if it was refitted."""
        self._require_covariance()
        parts = [s.likelihood.covariance for s in self.evaluator.surveys if s.likelihood]
        return np.asarray(block_diag(*parts))

    def predict(self, point: Point = None) -> FloatArray:
        """The prediction of `data`."""
        return self.evaluator(self.parameters.values(point)).prediction

    def spectra(self, point: Point = None) -> list[dict[Pair, FloatArray]]:
        """For each file, the E-mode or scalar C_l of each pair of fields, from l = 0."""
        samples = self.evaluator.predictions(self.parameters.values(point))
        return [s.all_spectra(one) for s, one in zip(self.evaluator.surveys, samples, strict=True)]

    def evaluate(self, point: Point = None) -> Evaluation:
        """The prediction, the likelihood and the derived parameters, from one computation."""
        self._require_covariance()
        return self.evaluator(self.parameters.values(point))

    def chi2(self, point: Point = None) -> float:
        """The chi-squared of `data`, without priors."""
        return self.evaluate(point).chi2

    def log_posterior(self, point: Point = None) -> float:
        """ln L + ln prior, as a chain has it. It is -inf where the point cannot be computed."""
        prior = float(self.parameters.log_priors(self.parameters.vector(point)).sum())
        try:
            return prior + self.evaluate(point).log_likelihood if prior > -np.inf else -np.inf
        except SampleError:
            return -np.inf

    def best_fit(self, starts: int | Sequence[Point] = 6) -> BestFit:
        """The maximum of the posterior, by least squares from several points.

        `starts` lists those points, or says how many to take: the start of the values, and others
        that are spread over the priors.
        """
        if isinstance(starts, int):
            vectors = spread_starts(self.parameters, starts)
        else:
            vectors = [self.parameters.vector(point) for point in starts]
        return find_best_fit(self.parameters, self.evaluate, vectors)

    def sample(
        self,
        n_eff: float = 2000,
        seed: int = 0,
        *,
        checkpoint: str | PathLike[str] | None = None,
        start_from: str | PathLike[str] | None = None,
        verbose: bool = True,
    ) -> Posterior:
        """Weighted samples of the posterior, and its evidence, from the sampler of docs/sampler.md.

        It uses all cores, and stops at `n_eff` effective samples. What it learns is saved in any
        `checkpoint` file, which a variant of this fit can name as `start_from`. It raises a
        `CatclError`, and gives no samples, if it cannot converge.
        """
        typed = Section.of_values("sample", {"n_eff": n_eff, "seed": seed}).parse(SamplerOptions)
        return sample_fit(
            self.parameters,
            self.evaluate,
            self.evaluator.surveys,
            SingleProcess(),
            Display(quiet=not verbose),
            n_eff=typed.n_eff,
            seed=typed.seed,
            checkpoint=None if checkpoint is None else Path(checkpoint),
            start_from=None if start_from is None else Path(start_from),
        )

    def describe(self) -> str:
        """The points kept, the numbers of the bins, and what is assumed of each file."""
        surveys, sections = self.evaluator.surveys, self.parameters.sections
        return "\n".join(line for survey in surveys for line in survey.describe(sections))

    def _require_covariance(self) -> None:
        for survey in self.evaluator.surveys:
            if survey.likelihood is None and survey.data.covariance is None:
                raise CatclError(
                    f"{survey.data.path} has no covariance; measure one, or give covariance_file "
                    "or covariance_mocks"
                )


def _listed(sources: Any) -> list[Any]:
    return list(sources) if isinstance(sources, list | tuple) else [sources]


def _each(
    options: Options | Sequence[Options] | None, name: str, files: Sequence[object]
) -> list[dict[str, Any]]:
    """A copy of the options for each file."""
    if options is None or isinstance(options, Mapping):
        return [dict(options or {}) for _ in files]
    if len(options) != len(files):
        raise CatclError(f"{name}: it has {len(options)} sets of options for {len(files)} files")
    return [dict(one or {}) for one in options]
