"""The list of our CosmoSIS modules."""

from .cosmology_options import COSMOLOGY_MODULE
from .like_options import LIKE_MODULE
from .measure_options import MEASURE_MODULE
from .theory_options import THEORY_MODULE

#: Each module's declaration, by the name of its file, in the order of a pipeline.
MODULES = {
    module.file_name: module
    for module in (MEASURE_MODULE, COSMOLOGY_MODULE, THEORY_MODULE, LIKE_MODULE)
}
