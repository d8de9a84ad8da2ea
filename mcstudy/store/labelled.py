"""Arrays with named dimensions, without xarray.

Loading xarray, pandas and zarr takes longer than a small study, and the commands only read and
print. These classes have the little of xarray's interface that such code uses, so it takes either.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

Labelled: TypeAlias = "LightDataset | xr.Dataset"


@dataclass
class Variable:
    """``data`` is an array, or has a ``shape`` and gives an array for a tuple of slices."""

    dims: tuple[str, ...]
    data: Any
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, np.shape(self.data), strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def values(self) -> np.ndarray:
        return self.isel({}).data

    def isel(self, parts: Mapping[str, slice]) -> Variable:
        index = tuple(parts.get(dim, slice(None)) for dim in self.dims)
        return Variable(self.dims, np.asarray(self.data[index] if index else self.data), self.attrs)


@dataclass
class LightDataset:
    """Variables, and the coordinates that label them."""

    data_vars: dict[str, Variable]
    coords: dict[str, Variable]
    attrs: dict[str, Any]

    @property
    def variables(self) -> dict[str, Variable]:
        return self.data_vars | self.coords

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: n for each in self.variables.values() for dim, n in each.sizes.items()}

    def __getitem__(self, name: Any) -> Variable:
        return self.data_vars[name] if name in self.data_vars else self.coords[name]

    def __contains__(self, name: object) -> bool:
        return name in self.data_vars or name in self.coords

    def isel(self, parts: Mapping[str, slice]) -> LightDataset:
        data_vars, coords = (
            {name: variable.isel(parts) for name, variable in group.items()}
            for group in (self.data_vars, self.coords)
        )
        return LightDataset(data_vars, coords, self.attrs)

    def to_xarray(self) -> xr.Dataset:
        import xarray as xr

        data_vars, coords = (
            {name: (each.dims, each.values, each.attrs) for name, each in group.items()}
            for group in (self.data_vars, self.coords)
        )
        return xr.Dataset(data_vars, coords, self.attrs)


def broadcast(variable: Any, sizes: Mapping[Any, int]) -> np.ndarray:
    """Return a variable's values on a grid that has at least its dimensions, in any order."""
    values = np.asarray(variable.values)
    dims = [*variable.dims, *(dim for dim in sizes if dim not in variable.dims)]
    values = values.reshape(values.shape + (1,) * (len(dims) - values.ndim))
    return np.broadcast_to(values.transpose([*map(dims.index, sizes)]), [*sizes.values()])
