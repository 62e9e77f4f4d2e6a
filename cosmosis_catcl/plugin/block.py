"""Reads and writes CosmoSIS's standard sections for distances, growth and spectra."""

from typing import TYPE_CHECKING

import numpy as np
from cosmosis.datablock import BlockError, DataBlock

from ..arrays import FloatArray
from ..config.block_layout import COSMOLOGY, DISTANCES, GROWTH, LINEAR, NONLINEAR
from ..errors import CatclError
from ..fit.data.external import SpectrumLocation
from ..theory.bandpowers import BlockSpectrum
from ..theory.spectra import CACHED_COSMOLOGIES
from ..theory.universe import Expansion, Growth, Power, Universe
from .samples import read_number

if TYPE_CHECKING:
    from ..fit.cosmology.derived import SolvedCosmology


def _require(block: DataBlock, section: str, *names: str) -> None:
    for name in names:
        if not block.has_value(section, name):
            raise CatclError(
                f"the data block has no {section}/{name}; put catcl_cosmology, or another module "
                "that writes it, earlier in the pipeline"
            )


def _ascending(section: str, axis: FloatArray, *tables: FloatArray) -> list[FloatArray]:
    """`axis` and `tables`, whose first axes match it, in ascending order."""
    axis = np.asarray(axis, dtype=float)
    if axis.ndim != 1 or any(np.shape(table)[:1] != axis.shape for table in tables):
        raise CatclError(f"the arrays in {section} differ in length")
    values, order = np.unique(axis, return_index=True)
    if len(values) < 4:
        raise CatclError(f"{section} needs at least 4 points along each axis")
    return [values, *(np.asarray(table, dtype=float)[order] for table in tables)]


def _columns(block: DataBlock, section: str, *names: str) -> list[FloatArray]:
    _require(block, section, *names)
    return [np.asarray(block[section, name]) for name in names]


def _grid(block: DataBlock, section: str) -> list[FloatArray]:
    _require(block, section, "z", "k_h", "p_k")
    try:
        return list(block.get_grid(section, "z", "k_h", "p_k"))
    except (BlockError, AssertionError):
        raise CatclError(f"{section}/p_k is not a grid over z and k_h") from None


def _power(section: str, h: float, z: FloatArray, k: FloatArray, values: FloatArray) -> Power:
    z, values = _ascending(section, z, values)
    k, transposed = _ascending(section, k, values.T)
    return Power(z, k * h, transposed.T / h**3)


class UniverseReader:
    """Reads a Universe from the data block.

    Equal tables give the same object, so that whatever was cached for it is used again.
    """

    def __init__(self, *, needs_baryons: bool, needs_linear: bool) -> None:
        self._needs_baryons, self._needs_linear = needs_baryons, needs_linear
        self._cache: dict[tuple[bytes, ...], Universe] = {}

    def __call__(self, block: DataBlock) -> Universe:
        tables = {DISTANCES: _columns(block, DISTANCES, "z", "h")}
        tables[NONLINEAR] = _grid(block, NONLINEAR)
        if self._needs_linear or block.has_section(LINEAR):
            tables[LINEAR] = _grid(block, LINEAR)
        if all(block.has_value(GROWTH, name) for name in ("z", "d_z", "f_z")):
            tables[GROWTH] = _columns(block, GROWTH, "z", "d_z", "f_z")
        scalars = self._scalars(block)
        arrays = (np.array(scalars), *(array for table in tables.values() for array in table))
        key = tuple(array.tobytes() for array in arrays)
        universe = self._cache.pop(key, None) or self._build(scalars, tables)
        self._cache[key] = universe
        if len(self._cache) > CACHED_COSMOLOGIES:
            del self._cache[next(iter(self._cache))]
        return universe

    def _scalars(self, block: DataBlock) -> tuple[float, ...]:
        def value(name: str, needed: bool = True) -> float:
            if needed:
                _require(block, COSMOLOGY, name)
            return read_number(block, COSMOLOGY, name) if block.has_value(COSMOLOGY, name) else 0.0

        if block.has_value(COSMOLOGY, "omega_m") or not block.has_value(COSMOLOGY, "omega_c"):
            omega_m = value("omega_m")
        else:
            neutrinos = value("omega_nu", needed=value("mnu", False) > 0)
            omega_m = value("omega_c") + value("omega_b") + neutrinos
        h, omega_b = value("h0"), value("omega_b", self._needs_baryons)
        omega_nu = value("omega_nu", False)
        omega_nu = omega_nu or (value("omnuh2", False) or value("mnu", False) / 93.14) / h**2
        if block.has_value(COSMOLOGY, "massive_species"):
            species = value("massive_species")
        else:  # Another module has computed P(k).
            species = value("num_massive_neutrinos", False) or 1
        return h, omega_m, omega_b, value("omega_k", False), omega_nu, species

    @staticmethod
    def _build(scalars: tuple[float, ...], tables: dict[str, list[FloatArray]]) -> Universe:
        h, omega_m, omega_b, omega_k, omega_nu, species = scalars
        nonlinear = _power(NONLINEAR, h, *tables[NONLINEAR])
        linear = _power(LINEAR, h, *tables[LINEAR]) if LINEAR in tables else nonlinear
        growth = (
            Growth(*_ascending(GROWTH, *tables[GROWTH]))
            if GROWTH in tables
            else Growth.from_power(linear)
        )
        expansion = Expansion(*_ascending(DISTANCES, *tables[DISTANCES]))
        parts = expansion, growth, linear, nonlinear
        return Universe(h, omega_m, omega_b, omega_k, *parts, omega_nu, int(species))


def write_cosmology(block: DataBlock, solved: "SolvedCosmology") -> None:
    """Write every section. Parameters that the block already holds are left as they are."""
    # The typed methods take half the time of block[...], which counts in an emulated step.
    for name, value in solved.derived.items():
        if not block.has_value(COSMOLOGY, name):
            block.put_double(COSMOLOGY, name, value)
    for section, values in solved.tables.items():
        is_new = not block.has_section(section)
        for name, table in values.items():
            if is_new and isinstance(table, np.ndarray):
                block.put_double_array_1d(section, name, table)
            elif is_new and isinstance(table, float):
                block.put_double(section, name, table)
            else:
                block[section, name] = table
    universe, h = solved.solution.universe, solved.parameters.h0
    for section, power in ((LINEAR, universe.linear), (NONLINEAR, universe.nonlinear)):
        block.put_grid(section, "z", power.z, "k_h", power.k / h, "p_k", power.values * h**3)


def read_spectra(block: DataBlock, location: SpectrumLocation) -> dict[str, BlockSpectrum]:
    """Another module's ``E`` spectrum, and its ``B`` spectrum if the block has one."""

    def read(section: str) -> BlockSpectrum:
        for key in location.keys:
            if block.has_value(section, key) and block.has_value(section, "ell"):
                ell, cl = (np.asarray(block[section, name], dtype=float) for name in ("ell", key))
                return BlockSpectrum(f"{section}/{key}", ell, cl)
        raise CatclError(
            f"the data block has no section {section} with ell and {' or '.join(location.keys)}; "
            "put the module that writes it earlier in the pipeline"
        )

    spectra = {"E": read(location.section)}
    if location.section == "shear_cl" and block.has_section("shear_cl_bb"):
        spectra["B"] = read("shear_cl_bb")
    return spectra
