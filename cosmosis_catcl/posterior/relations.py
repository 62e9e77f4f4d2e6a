"""Finds how the data, models and priors of two fits are related, which decides what may be said."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import product

import numpy as np
from scipy import stats

from ..arrays import FloatArray, IntArray
from ..config.ini import Ini
from ..config.modules import MODULES
from ..errors import CatclError
from ..fit.fit import Fit
from ..fit.survey import Survey
from ..runtime.changes import changes
from ..sacc_io.dataset import DataSet
from ..theory.universe import SampleError
from .chains import Chain
from .inputs import describe_modules, describe_parameters
from .reweighting import draw

#: Two fits have one model if their predictions differ by less than this chi^2, at a few samples.
SAME_MODEL, TRIAL_SAMPLES = 0.1, 3
#: Errors that differ by less than this fraction are the same for a subset's test.
SAME_ERRORS = 0.05
#: Points that are correlated by less than this are independent.
UNCORRELATED = 0.02

#: A point's multipole and value, with how many equal ones come before it. No renaming changes it.
PointKey = tuple[float, float, int]


class Overlap(Enum):
    """What the second fit's data are, to the first's."""

    SAME = auto()
    SUBSET = auto()
    SUPERSET = auto()
    INDEPENDENT = auto()
    CORRELATED = auto()
    UNKNOWN = auto()


def _keys(data: DataSet) -> dict[int, PointKey]:
    """The key of each row that belongs to a spectrum."""
    seen: Counter[tuple[float, float]] = Counter()
    keys = {}
    for block in data.blocks:
        for row, ell in zip(block.rows.tolist(), block.ell, strict=True):
            point = float(np.float32(ell)), float(np.float32(data.values[row]))
            keys[row] = (*point, seen[point])
            seen[point] += 1
    return keys


@dataclass(frozen=True, eq=False)
class Analysis:
    """A finished chain that has its ini's present inputs, with its fit."""

    name: str
    ini: Ini
    chain: Chain
    fit: Fit

    @cached_property
    def surveys(self) -> list[Survey]:
        return [survey for survey in self.fit.evaluator.surveys if survey.likelihood]

    @cached_property
    def points(self) -> dict[PointKey, int]:
        """Each point that is fitted, with its place in the fit's prediction."""
        found: dict[PointKey, int] = {}
        start = 0
        for survey in self.fit.evaluator.surveys:
            keys = _keys(survey.data) if survey.likelihood else {}
            found |= {keys[row]: start + i for i, row in enumerate(survey.rows) if keys}
            start += len(survey.rows)
        return found

    @cached_property
    def errors(self) -> FloatArray:
        """Those of the fit's prediction."""
        surveys = self.fit.evaluator.surveys
        parts = [s.likelihood.errors if s.likelihood else np.ones(len(s.rows)) for s in surveys]
        return np.concatenate([np.zeros(0), *parts])

    @cached_property
    def other_likelihoods(self) -> set[str]:
        """The names of the likelihoods of other authors' modules."""
        if (pipeline := getattr(self.fit.evaluator, "pipeline", None)) is None:
            return set()
        self.fit.log_posterior(self.chain.point(int(self.chain.log_posterior.argmax())))
        names = [] if isinstance(pipeline.likelihood_names, str) else pipeline.likelihood_names
        return {name for name in map(str.lower, names) if not name.startswith("catcl")}

    @cached_property
    def other_modules(self) -> dict[str, str]:
        """The code, options and files of those modules."""
        ours = tuple(f"[{name}] " for file in MODULES for name in self.ini.sections_of(file))
        found = describe_modules(self.ini).items()
        return {key: text for key, text in found if not key.startswith((*ours, "[pipeline] "))}

    @cached_property
    def parameters(self) -> dict[str, str]:
        return describe_parameters(self.chain.file.values, [self.chain.file.priors])

    def prior_of(self, name: str) -> list[str | None]:
        return [self.parameters.get(f"the {what} of {name}") for what in ("value", "prior")]

    def prior_variance(self, name: str) -> float:
        item = self.fit.parameters.varied[name.partition("--")[::2]]
        return float(np.var([item.denormalize_from_prior(q) for q in np.arange(5e-4, 1, 1e-3)]))


def _catalogs(data: DataSet) -> set[str]:
    """The digests of the catalogs and maps that we measured a file from."""
    provenance = data.file_record.provenance if data.file_record else {}
    typed = provenance.get("options", {}).values()
    named = " ".join(str(field.get(key, "")) for field in typed for key in ("catalog", "map"))
    inputs = provenance.get("inputs", {}).items()
    ending = {pattern: pattern.rpartition("/")[2] for pattern, _ in inputs}
    return {state["digest"] for name, states in inputs if ending[name] in named for state in states}


def _share_redshifts(a: DataSet, b: DataSet) -> bool:
    first, second = ([t.nz for t in data.tracers.values() if t.nz] for data in (a, b))
    return any(
        np.allclose(np.interp(z, y, m, 0, 0) / m.max(), n / n.max(), rtol=0, atol=1e-3)
        for (z, n), (y, m) in product(first, second)
    )


def _blinding(data: DataSet) -> Mapping[str, object]:
    """All that decides a file's hidden shift; nothing if it has none."""
    if not (data.file_record and data.file_record.blinded):
        return {}
    if (record := data.file_record.provenance.get("blinding")) is None:
        return {"secret": tuple(data.values)}
    scheme = record["scheme"]
    found = {key: scheme[key] for key in ("reference", "half_widths", "transfer_function")}
    return (
        found
        | {"secret": record["secret_check"]}
        | {f"b {n}": b for n, b in scheme["biases"].items()}
    )


def _blinded_alike(a: DataSet, b: DataSet) -> bool:
    first, second = _blinding(a), _blinding(b)
    return bool(first) == bool(second) and all(first[k] == second[k] for k in first if k in second)


def _files(a: Analysis, b: Analysis) -> Iterator[tuple[Survey, Survey]]:
    return product(a.fit.evaluator.surveys, b.fit.evaluator.surveys)


def blinded_alike(a: Analysis, b: Analysis) -> bool:
    """Whether both are unblinded, or hold the same hidden shift."""
    first, second = ([s.data for s in one.surveys if _blinding(s.data)] for one in (a, b))
    return bool(first) == bool(second) and all(_blinded_alike(*p) for p in product(first, second))


def refuse_to_unblind(a: Analysis, b: Analysis) -> None:
    """Raise if the difference of two fits might be their hidden shift."""
    for one, other in ((x.data, y.data) for x, y in _files(a, b)):
        if not _blinded_alike(one, other) and (
            _catalogs(one) & _catalogs(other)
            or _share_redshifts(one, other)
            or {*_keys(one).values()} & {*_keys(other).values()}
            or one.tracers.keys() & other.tracers.keys()
            and not all(t.nz for t in (*one.tracers.values(), *other.tracers.values()))
        ):
            raise CatclError(
                f"{a.name} and {b.name} are not blinded alike, and seem to fit the same sources "
                f"({one.path}, {other.path}). Their difference would reveal the hidden shift, so "
                "nothing is compared; leave one of them out"
            )


def _have_their_own_noise(a: DataSet, b: DataSet) -> bool:
    """Whether two files with the same points differ as much as independent ones would."""
    if a.covariance is None or b.covariance is None:
        return False
    if [(s.label, *s.ell) for s in a.blocks] != [(s.label, *s.ell) for s in b.blocks]:
        return False
    first, second = (np.concatenate([block.rows for block in data.blocks]) for data in (a, b))
    covariance = a.covariance[np.ix_(first, first)] + b.covariance[np.ix_(second, second)]
    scale = np.sqrt(np.diag(covariance))
    change = (a.values[first] - b.values[second]) / scale
    chi2 = change @ np.linalg.lstsq(covariance / np.outer(scale, scale), change)[0]
    return bool(chi2 > max(stats.chi2.ppf(1e-3, len(change)), 0.25 * len(change)))


def _overlap_of_files(a: Survey, b: Survey) -> tuple[Overlap, str]:
    """For two data sets that keep no point in common."""
    in_a, in_b = {key: row for row, key in _keys(a.data).items()}, _keys(b.data)
    if in_a.keys() & {key for key in in_b.values() if key[1]}:
        rows: IntArray = np.array([in_a.get(in_b[row], -1) for row in b.rows])
        if (covariance := a.data.covariance) is not None and rows.min() >= 0:
            errors = np.sqrt(covariance.diagonal())
            cross = covariance[np.ix_(a.rows, rows)] / np.outer(errors[a.rows], errors[rows])
            if np.linalg.norm(cross, 2) < UNCORRELATED:
                return Overlap.INDEPENDENT, ""
        return Overlap.CORRELATED, "they fit different but correlated points of one measurement"
    if _catalogs(a.data) & _catalogs(b.data):
        return Overlap.UNKNOWN, "they are different measurements of the same catalog"
    if _share_redshifts(a.data, b.data) and not _have_their_own_noise(a.data, b.data):
        return Overlap.UNKNOWN, "they have an n(z) in common, and so perhaps their sources"
    return Overlap.INDEPENDENT, ""


def overlap(a: Analysis, b: Analysis) -> tuple[Overlap, str]:
    """How the data of `b` relate to those of `a`, with the reason if that allows no test."""
    if a.chain.has_other_data or b.chain.has_other_data:
        return Overlap.UNKNOWN, "an importance chain holds data that its ini does not name"
    if both := a.other_likelihoods & b.other_likelihoods:
        common = a.other_modules.keys() & b.other_modules.keys()
        nested = common in (a.other_modules.keys(), b.other_modules.keys())
        if not nested or changes(*({k: one.other_modules[k] for k in common} for one in (a, b))):
            kind = Overlap.CORRELATED if a.points.keys() & b.points.keys() else Overlap.UNKNOWN
            return kind, f"both have the likelihood {min(both)}, which may hold the same data"
    first, second = ({*one.points, *one.other_likelihoods} for one in (a, b))
    if first == second:
        return Overlap.SAME, ""
    if first > second or second > first:
        return Overlap.SUBSET if first > second else Overlap.SUPERSET, ""
    if first & second:
        return Overlap.CORRELATED, "their data overlap, but neither holds all of the other's"
    found = [_overlap_of_files(x, y) for x, y in product(a.surveys, b.surveys)]
    kinds = (Overlap.CORRELATED, Overlap.UNKNOWN)
    return next((f for kind in kinds for f in found if f[0] == kind), (Overlap.INDEPENDENT, ""))


def same_covariance(a: Analysis, b: Analysis) -> bool:
    """For fits of the same points. A likelihood lacks its normalisation, so ln Z needs this."""
    if not a.points:
        return True
    first, second = (np.linalg.slogdet(one.fit.covariance)[1] for one in (a, b))
    order = [b.points[key] for key in a.points]
    alike = np.allclose(a.errors[list(a.points.values())], b.errors[order], rtol=1e-4, atol=0)
    return bool(alike and abs(first - second) < 0.02)


def other_model(whole: Analysis, subset: Analysis) -> str:
    """How the fit of a subset differs from that of all points, but for its points; else nothing."""
    names = set(subset.chain.varied)
    if subset.other_likelihoods:  # These have no prediction to compare.
        names |= {label.rpartition(" ")[2] for label in subset.parameters}
    if different := sorted(n for n in names if whole.prior_of(n) != subset.prior_of(n)):
        return f"the range or the prior of {different[0]} differs"
    if not subset.points:
        return ""
    here, there = list(subset.points.values()), [whole.points[key] for key in subset.points]
    if not np.allclose(subset.errors[here], whole.errors[there], rtol=SAME_ERRORS, atol=0):
        return "their covariances differ"
    for row in draw(whole.chain.weight, TRIAL_SAMPLES):
        point = whole.chain.point(row)
        try:
            own = subset.fit.predict(
                {name: point[name] for name in point if name in subset.fit.names}
            )
            change = (own[here] - whole.fit.predict(point)[there]) / subset.errors[here]
        except SampleError:
            return "their models differ"
        if change @ change > SAME_MODEL:
            return "their models differ"
    return ""
