"""The blinding of a job: what is shifted, the covariance's signal, and what the file records."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import FloatArray
from ..config.blind_options import SHIFTED_MAPS
from ..config.options import choice
from ..covariance.bands import Bands
from ..covariance.blind_signal import blind_signal, positive_semidefinite
from ..covariance.signal import Signal, check_fiducial
from ..errors import CatclError, error_context
from ..estimator.fields import SAMPLED_KINDS
from ..estimator.results import Measurement, Pair
from ..sacc_io.record import FileRecord
from ..sacc_io.redshifts import Distribution, on_common_grid
from ..theory.parameters.hidden import Secret
from .request import Job

if TYPE_CHECKING:
    from ..theory.blinding import BlindingScheme


def read_secret(job: Job) -> Secret:
    """The secret of a blinded job. It is no input file: their sizes and digests are recorded."""
    assert job.blind is not None
    with error_context(f"[{job.blind.section}] secret_file"):
        return Secret(job.blind.options.secret_file)


def blinding_settings(job: Job) -> list[Any]:
    """What the fingerprint of a job's options holds of its blinding; nothing without one."""
    if job.blind is None:
        return []
    options, cosmology = job.blind.options, job.blind.cosmology
    maps = (*options.cmb_lensing, *(f"{name}:tsz" for name in options.tsz))
    return [options.shifts, maps, cosmology.parameters, cosmology.transfer_function]


def secret_has_changed(job: Job, stored: FileRecord | None) -> bool:
    """Whether the stored file was blinded with another secret.

    A missing secret is an error, and so is a job that would replace blinded data with true ones.
    """
    record = stored.provenance.get("blinding") if stored else None
    if job.blind is not None:
        try:
            check = read_secret(job).check
        except CatclError as error:
            advice = (
                f". {job.options.sacc_file} is left whole; to fit it without the secret, take "
                f"{job.section} out of the pipeline's modules"
            )
            raise CatclError(f"{error}{advice if record else ''}") from None
        for name, kind in record["scheme"]["kinds"].items() if record else ():
            if (option := SHIFTED_MAPS.get(kind)) is None or name not in job.options.fields:
                continue
            if name.lower() not in map(str.lower, getattr(job.blind.options, option)):
                raise CatclError(
                    f"[{job.blind.section}] {option}: {name} is blinded in "
                    f"{job.options.sacc_file}, and would now be left unshifted. Name it here, or "
                    "choose another sacc_file"
                )
        return record is not None and record["secret_check"] != check
    if record is not None:
        raise CatclError(
            f"[{job.section}] blind: missing, but {job.options.sacc_file} is blinded, and is not "
            "replaced with the true data by accident. Put blind back, and use `catcl unblind` "
            "when the analysis is fixed; or choose another sacc_file"
        )
    return False


def check_blinding(job: Job) -> list[str]:
    """Check a job's blinding before anything is read, and give the warnings about it."""
    if job.blind is None:
        return []
    from ..theory.tracers import TRACER_KINDS

    read_secret(job)
    scheme = _scheme(job)
    with error_context(f"[{job.blind.section}]"):
        scheme.check()
    warnings = []
    for field in (field for field in job.fields if field.name not in scheme.kinds):
        why = "without nz it" if field.kind in TRACER_KINDS else f"kind = {field.kind}"
        text = f"[{field.name}] is not blinded: {why} has no model, so its spectra are unshifted"
        if (field.kind, field.spin) == ("map", 0):
            text += f". If it is CMB lensing, name it in [{job.blind.section}] cmb_lensing"
            text += "; if it is Compton y, in tsz"
        warnings.append(text)
    return warnings


def _scheme(job: Job) -> "BlindingScheme":
    from ..theory.blinding import BlindingScheme
    from ..theory.tracers import TRACER_KINDS

    assert job.blind is not None
    options, cosmology = job.blind.options, job.blind.cosmology
    scalar_maps = [field.name for field in job.fields if (field.kind, field.spin) == ("map", 0)]
    maps: dict[str, str] = {}
    for kind, option in SHIFTED_MAPS.items():
        with error_context(f"[{job.blind.section}] {option}"):
            if getattr(options, option) and not scalar_maps:
                raise CatclError("no field is a scalar map")
            for name in map(choice(*scalar_maps).parse, getattr(options, option)):
                if maps.setdefault(name, kind) != kind:
                    raise CatclError(f"{name} is also a map of CMB lensing")
    kinds, biases = {}, {}
    for field in job.fields:
        if field.name in maps:
            kinds[field.name] = maps[field.name]
        elif field.kind in TRACER_KINDS and (field.options.nz or field.options.nz_column):
            kinds[field.name] = field.kind
        if kinds.get(field.name) == "clustering":
            if not field.options.bias:
                raise CatclError(
                    f"[{field.name}] bias: missing. Blinding needs the expected linear bias, for "
                    "the shift and for the covariance"
                )
            biases[field.name] = field.options.bias
    if not any(set(pair) <= kinds.keys() for pair in job.request.pairs):
        raise CatclError(
            f"[{job.section}] blind: no spectrum has a model, so nothing would be blinded. Shear, "
            "clustering, dispersion measures and velocities have one, if they have nz"
        )
    return BlindingScheme(
        cosmology.parameters, cosmology.transfer_function, dict(options.shifts), kinds, biases
    )


class Blinder:
    """Blinds the measurement of a job. Building it computes the two cosmologies.

    Attributes:
        record: What the file keeps of the blinding, once `blind` has run. None of it is secret.
    """

    def __init__(
        self, job: Job, nz: Mapping[str, Distribution], fiducial: Mapping[Pair, FloatArray] | None
    ) -> None:
        from ..theory.blinding import HiddenShift

        assert job.blind is not None
        scheme, secret, self._names = _scheme(job), read_secret(job), list(job.options.fields)
        self._fiducial = None if fiducial is None else check_fiducial(fiducial, self._names)
        # On the file's own grid, so that unblinding from the file gives the same shift.
        stored = on_common_grid(nz)
        with error_context(f"[{job.blind.section}]"):
            scheme = scheme.suited_to(stored)
            self._shift = HiddenShift(scheme, secret, stored)
        self.record: dict[str, Any] = {"scheme": asdict(scheme), "secret_check": secret.check}

    def signal(self, bands: Bands) -> Signal:
        """The covariance's signal: `fiducial_spectra` or the reference."""
        lmax, count = bands.lmax_window, len(self._names)
        if self._fiducial is not None:
            lmax = max(lmax, self._fiducial.shape[-1] - 1)
        reference, change = self._shift.reference(lmax), self._shift.spectra(lmax)[1]
        places = np.array([self._names.index(name) for name in self._shift.names])
        public, hidden_autos = np.zeros((count, count, lmax + 1)), np.zeros((count, lmax + 1))
        hidden_autos[places] = np.einsum("iil->il", change)
        if self._fiducial is not None:
            public[..., : self._fiducial.shape[-1]] = self._fiducial
            measured = set()
        else:
            public[places[:, None], places] = positive_semidefinite(reference)
            measured = set(self._names) - set(self._shift.names)
        return blind_signal(bands, public, hidden_autos, measured)

    def blind(self, measurement: Measurement) -> Measurement:
        shifted = self._shift.names
        for name in (name for name in measurement.fields if name not in shifted):
            shares = {other: _repeated_share(measurement, name, other) for other in shifted}
            if sum(shares.values()) > 0.5:
                raise CatclError(
                    f"[{name}] is not blinded, but repeats the data of "
                    f"{', '.join(other for other in shifted if shares[other] > 0.01)}, so it would "
                    "show their true spectra. Give it the same kind and an nz, or leave it out"
                )
        blinded, self.record["reference_sizes"] = self._shift.applied(measurement, blind=True)
        return blinded

    def without_source_density(self, measurement: Measurement) -> Measurement:
        """The measurement without what shows the true clustering of a sampled field's sources.

        Such a field's mask is its sources, which may be the galaxies of a blinded clustering field,
        or others like them. Its footprint keeps only its outline.
        """
        fields, spectra = dict(measurement.fields), dict(measurement.spectra)
        if all(fields[name].kind != "clustering" for name in self._shift.names):
            return measurement
        sampled = {name for name, field in fields.items() if field.kind in SAMPLED_KINDS}
        for name in sampled:
            footprint, close_up = fields[name].footprint, fields[name].close_up
            outline = close_up and replace(close_up, weights=1.0 * (close_up.weights > 0))
            fields[name] = replace(fields[name], footprint=1.0 * (footprint > 0), close_up=outline)
        for pair, spectrum in measurement.spectra.items():
            if sampled.issuperset(pair):
                withheld = np.zeros_like(spectrum.mask_spectrum)
                spectra[pair] = replace(spectrum, mask_spectrum=withheld)
        return replace(measurement, fields=fields, spectra=spectra)


def _repeated_share(measurement: Measurement, name: str, other: str) -> float:
    """The share of a field's sources that `other` has too, times that of their values' variance."""
    spectra, (own, second) = measurement.spectra, (measurement.fields[n] for n in (name, other))
    cross = spectra.get((name, other)) or spectra.get((other, name))
    if cross is None or not cross.n_shared or own.spin != second.spin:
        return 0.0
    if own.kind == second.kind == "clustering":
        return cross.n_shared / own.n_sources
    autos = [spectra[n, n] for n in (name, other) if (n, n) in spectra]
    if len(autos) < 2 or not {own.kind, second.kind} <= set(SAMPLED_KINDS):
        return 0.0
    both, *each = (next(iter(spectrum.self_pairs.values())) for spectrum in (cross, *autos))
    return both and both**2 / (each[0] * each[1]) * second.n_sources / cross.n_shared
