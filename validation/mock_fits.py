"""Fits a SACC file through the three chain modules, for the validations that fit many mocks."""

import contextlib
import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from cosmosis import Inifile, LikelihoodPipeline
from cosmosis.runtime import logs
from scipy.optimize import least_squares

MODULES = Path(__file__).resolve().parents[1] / "modules"
#: The parameters of the mocks' cosmology that no fit varies.
FIXED = {"omega_b": "0.05", "h0": "0.7", "n_s": "0.96"}


@dataclass(frozen=True)
class Fit:
    """The maximum of the likelihood and the Fisher errors there, by parameter name."""

    best: dict[str, float]
    sigma: dict[str, float]
    chi2: float
    points: int


def best_fit(
    path: Path, values: Mapping[str, Mapping[str, str]], refit: bool = True, **theory: str
) -> Fit:
    """Fit within the ranges of `values`, with Eisenstein and Hu's spectrum and halofit."""
    ini = {
        "pipeline": {"modules": "cosmology theory like", "values": "unused.ini"},
        "cosmology": {
            "file": f"{MODULES}/cosmology/catcl_cosmology.py",
            "transfer_function": "eisenstein_hu",
        },
        "theory": {"file": f"{MODULES}/theory/catcl_theory.py", "sacc_file": str(path), **theory},
        "like": {"file": f"{MODULES}/likelihood/catcl_like.py"},
    }
    if not refit:
        ini["like"]["refit_covariance"] = "F"
    logs.set_verbosity("muted")
    with contextlib.redirect_stdout(io.StringIO()):
        pipeline = LikelihoodPipeline(Inifile(ini), values=Inifile(dict(values)))
        block = pipeline.run_parameters(pipeline.start_vector())
    data = block["data_vector", "catcl_data"]
    whiten = np.linalg.cholesky(block["data_vector", "catcl_inverse_covariance"]).T
    low, high = pipeline.min_vector(), pipeline.max_vector()

    def residuals(unit: np.ndarray) -> np.ndarray:
        block = pipeline.run_parameters(low + (unit - 1) * (high - low))
        return whiten @ (block["data_vector", "catcl_theory"] - data)

    # Each range runs from 1 to 2, so that the relative steps of the derivatives are alike.
    start = 1 + (pipeline.start_vector() - low) / (high - low)
    found = least_squares(residuals, start, bounds=(1, 2), diff_step=3e-4, ftol=1e-4, x_scale="jac")
    if not found.success:
        raise RuntimeError(f"the fit of {path} does not converge")
    names = [parameter.name for parameter in pipeline.varied_params]
    best = low + (found.x - 1) * (high - low)
    sigma = (high - low) * np.diag(np.linalg.pinv(found.jac.T @ found.jac)) ** 0.5
    return Fit(
        dict(zip(names, best, strict=True)),
        dict(zip(names, sigma, strict=True)),
        2 * found.cost,
        len(data),
    )
