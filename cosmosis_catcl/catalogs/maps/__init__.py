"""Reads HEALPix maps, HealSparse maps and a_lm files, and tells them apart by their content."""

from .files import MapFile, check_map, read_map
from .header import MapInfo

__all__ = ["MapFile", "MapInfo", "check_map", "read_map"]
