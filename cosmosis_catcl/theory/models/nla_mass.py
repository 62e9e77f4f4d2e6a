"""NLA-M, the alignment model of KiDS-Legacy: only red galaxies align, more so in heavier halos.

It is NLA with the amplitude a * f_r * (M / M_pivot)^beta in each bin, where f_r is the bin's
fraction of red galaxies and M their mean halo mass.
"""

import numpy as np

from .base import Parameter, Values
from .nla import SECTION, Nla


class NlaMass(Nla):
    name = "NLA-M"
    parameters = (
        Parameter(SECTION, "a", "NLA-M: the amplitude at the pivot mass", required=True),
        *(parameter for parameter in Nla.parameters if parameter.name != "a"),
        Parameter(SECTION, "beta", "NLA-M: the power of the halo mass", required=True),
        Parameter(SECTION, "log10_m_piv", "NLA-M: log10 of the pivot mass; 13.5 if absent", 13.5),
        Parameter(SECTION, "log10_m_mean_{}", "NLA-M: log10 of bin i's halo mass", required=True),
        Parameter(SECTION, "f_r_{}", "NLA-M: bin i's fraction of red galaxies", required=True),
    )

    def amplitude(self, values: Values) -> float:
        log_ratio = values["log10_m_mean_{}"] - values["log10_m_piv"]
        return values["a"] * values["f_r_{}"] * float(np.power(10.0, values["beta"] * log_ratio))
