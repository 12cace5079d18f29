"""Readers of NetCDF files and of rasters, which give xarrays with NaN for missing values."""

import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.errors import InputError, UnsupportedError
from hybridflow.support.types import Array


def netcdf(path: Path, axes: Collection[str]) -> dict[str, Any]:
    """The variables of a NetCDF file, unpacked and masked by the CF conventions.

    One that is named in `axes` is a coordinate of the others. The values stay in the file until
    they are indexed, so that each MPI rank reads only its own block.
    """
    import netCDF4
    import xarray  # slow to import, and rarely needed
    from scipy.io import netcdf_file
    from xarray.core import indexing

    class StoredVariable(xarray.backends.BackendArray):  # type: ignore[misc]
        def __init__(self, variable: Any) -> None:
            self.name, self.shape, self.dtype = variable.name, variable.shape, np.dtype(float)

        def __getitem__(self, key: Any) -> Any:
            support = indexing.IndexingSupport.OUTER
            return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

        def _read(self, key: tuple[Any, ...]) -> Array:
            with netCDF4.Dataset(path) as file:
                return np.asarray(np.ma.filled(file[self.name][key].astype(float), np.nan))

    with netCDF4.Dataset(path) as file:
        if file.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
            netcdf_file(path).close()  # It refuses a file that is cut short. netCDF4 reads zeros.
        variables = {
            name: (x.dimensions, indexing.LazilyIndexedArray(StoredVariable(x)), vars(x))
            for name, x in file.variables.items()
            if x.ndim and np.dtype(x.dtype).kind in "biuf"
        }
    notes = (x[2].get(key, "") for x in variables.values() for key in ("coordinates", "bounds"))
    coordinates = {*axes, *" ".join(map(str, notes)).split()} & variables.keys()
    return dict(xarray.Dataset(variables).set_coords(coordinates).data_vars)


def raster(path: Path, axes: Collection[str]) -> dict[str, Any]:
    """The bands of a raster, such as a GeoTIFF or an ESRI grid, at the centres of its cells.

    Its axes are x to the east and y to the north, or those of `axes` that are named as "lon",
    "lat", "east" or "north".
    """
    import xarray

    try:
        import rasterio
    except ImportError:
        raise UnsupportedError(
            f"{path} is a raster, which needs rasterio: pip install 'hybridflow[raster]'."
        ) from None
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.Env(AAIGRID_DATATYPE="Float64", GRASSASCIIGRID_DATATYPE="Float64"),
        rasterio.open(path) as file,
    ):
        bands, place = file.read(masked=True).astype(float).filled(np.nan), file.transform
        bands = [a * band + b for band, a, b in zip(bands, file.scales, file.offsets)]
        units = {"units": "degrees_east"} if file.crs and file.crs.is_geographic else {}
    if place.is_identity or place.b or place.d:
        raise InputError(f"{path} is rotated, or has no coordinates. Run gdalwarp on it.")
    east, north = (
        next((axis for axis in axes if re.match(pattern, axis, re.I)), default)
        for pattern, default in (("lon|east", "x"), ("lat|north", "y"))
    )
    y, x = (np.arange(n) + 0.5 for n in bands[0].shape)
    lines = {north: place.f + place.e * y, east: (east, place.c + place.a * x, units)}
    return {str(k): xarray.DataArray(x, lines, list(lines)) for k, x in enumerate(bands, 1)}
