"""The list of all models."""

from .a_mod import AMod
from .base import Model, Parameter
from .calibration import ShearCalibration
from .linear_bias import BiasLens, BinBias, ElectronBias
from .magnification import Magnification
from .nla import Nla
from .nla_mass import NlaMass
from .one_loop_bias import OneLoopBias
from .photo_z import LensPhotoZ, SourcePhotoZ
from .tatt import Tatt

#: They act in this order: calibration also scales alignments, and one-loop bias needs the linear
#: one. Among rivals, the first that has all the parameters given is chosen.
MODELS: tuple[type[Model], ...] = (
    SourcePhotoZ,
    LensPhotoZ,
    Nla,
    NlaMass,
    Tatt,
    ShearCalibration,
    BinBias,
    BiasLens,
    OneLoopBias,
    Magnification,
    ElectronBias,
    AMod,
)


def declared_parameters() -> list[Parameter]:
    """The parameters of all models, each once."""
    found: dict[tuple[str, str], Parameter] = {}
    for model in MODELS:
        for parameter in model.parameters:
            found.setdefault((parameter.section, parameter.name), parameter)
    return list(found.values())
