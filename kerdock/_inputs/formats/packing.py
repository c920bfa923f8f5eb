"""Stored numbers that are not the values: NetCDF's conventions are applied, and others refused."""

import base64
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..doubts import SCALE
from ..tiles import ArraySource

_FACTOR = re.compile(
    rf"(?i)((data|value|weight|[a-z])_|re|b)?{SCALE}|(rescale_?)?(slope|intercept)|(add_?)?offset|gain|conversion|bzero|quanti[sz]\w*"
)


def unknown_scales(attributes: Mapping[str, Any]) -> Iterator[str]:
    """The attributes that would change a number, and that `Packing` does not apply."""
    for name in filter(_FACTOR.fullmatch, attributes):
        neutral = 0 if re.search("(?i)offset|zero|intercept|^quanti[sz](ed|ation)$", name) else 1
        try:
            changes = (np.asarray(attributes[name], float) != neutral).any()
        except (ValueError, TypeError):
            changes = name.lower().startswith("quant")
        if changes and name not in ("scale_factor", "add_offset"):
            yield name


class Packing:
    """What the attributes of an array say. `fill` marks a missing entry besides those they name."""

    def __init__(self, attributes: Mapping[str, Any], dtype: np.dtype[Any], fill: Any) -> None:
        def numbers(name: str) -> NDArray[Any]:
            value = attributes.get(name, ())
            if name == "_FillValue" and isinstance(value, str) and value.endswith("="):
                return np.frombuffer(base64.b64decode(value), "<f8")  # as xarray writes it in zarr
            array = np.ravel(value)
            return array if array.dtype.kind in "biufc" else array.astype(float)

        unsigned = dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower()
        self._stored = np.dtype(f"u{dtype.itemsize}") if unsigned else dtype
        marks = [numbers("_FillValue"), numbers("missing_value"), np.ravel(fill or ())]
        with np.errstate(all="ignore"):  # a mark is rounded as the entries were
            marks = [each.astype(dtype) if dtype.kind == "f" else each for each in marks]
        self._marks = [mark for each in marks for mark in each if mark == mark]
        valid = numbers("valid_range")
        limits = [*numbers("valid_min"), *valid[:1]], [*numbers("valid_max"), *valid[1:]]
        self._low, self._high = (
            np.array(each, self._stored if unsigned else None) for each in limits
        )
        self._scale, self._offset = numbers("scale_factor"), numbers("add_offset")
        if max(self._scale.size, self._offset.size) > 1:
            raise ValueError("its scale_factor or add_offset is not a single number")
        self._scaled = bool((self._scale != 1).any() or self._offset.any())
        given = [each.dtype for each in (self._scale, self._offset) if each.size]
        self.dtype = (
            np.result_type(self._stored, np.float32, *given) if self._scaled else self._stored
        )
        self.changes = self._scaled or unsigned
        self.checks = bool(self._marks or self._low.size or self._high.size)

    def values(self, block: NDArray[Any], name: str) -> NDArray[Any]:
        stored = block.astype(self._stored, copy=False)
        tests = [
            *((block, np.equal, mark) for mark in self._marks),
            *((stored, np.less, low) for low in self._low),
            *((stored, np.greater, high) for high in self._high),
        ]
        for entries, test, bound in tests:
            if (missing := test(entries, bound)).any():
                raise ValueError(
                    f"{name} has missing values: {entries[missing][0]} is its fill value, or lies "
                    "outside its valid range; give them a value first"
                )
        if not self._scaled:
            return stored
        with np.errstate(all="ignore"):  # an infinity is reported with its place later
            values = stored.astype(self.dtype)
            values *= self._scale.prod()
            values += self._offset.sum()
        return values


class CheckedSource(ArraySource):
    """A mapped array whose numbers are its values, unless they mark one as missing."""

    def __init__(self, array: NDArray[Any], name: str, packing: Packing) -> None:
        super().__init__(np.atleast_2d(array), name)
        self._packing, self.vector, self.direct = packing, array.ndim < 2, True

    def verify(self) -> None:
        for _ in self.tiles(1 << 23):
            pass

    def _pack(self, block: NDArray[Any]) -> NDArray[Any]:
        return super()._pack(self._packing.values(block, self.name))
