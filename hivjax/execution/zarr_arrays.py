"""A result as Zarr arrays that xarray can open: names, chunks, and the way back to a Dataset."""

import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hivjax.execution.results import all_ok
from hivjax.files import flush
from hivjax.status import OK

_TRUE_NAME = "hivjax_name"
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d")

Layout = dict[str, Any]  # plain JSON: the Dataset's attrs, and each array's name, dims, shape and chunks


def plan_layout(first: xr.Dataset, n_draws: int, chunk_draws: int) -> Layout:
    """The layout of a whole result, from any one of its chunks."""
    names = [str(name) for name in (*first.coords, *first.data_vars)]
    arrays = {}
    for name, folder in zip(names, folder_names(names), strict=True):
        dims = first[name].dims
        shape = [n_draws if dim == "draw" else first.sizes[dim] for dim in dims]
        steps = {} if name in first.coords else {"draw": min(chunk_draws, n_draws), "strategy": 1}
        chunks = [steps.get(str(dim), size) for dim, size in zip(dims, shape, strict=True)]
        by_chunk = name not in first.coords
        arrays[name] = {"folder": folder, "dims": dims, "shape": shape, "chunks": chunks, "data": by_chunk}
    return {"attrs": first.attrs, "arrays": arrays}


def folder_names(names: Iterable[str]) -> list[str]:
    """The names, with "-2", "-3" after any that a file system could confuse with an earlier one."""
    counts: dict[str, int] = {}
    folders = []
    for name in names:
        folded = unicodedata.normalize("NFKC", name).casefold()
        counts[folded] = counts.get(folded, 1 if _WINDOWS_DEVICE.fullmatch(folded) else 0) + 1
        folders.append(name if counts[folded] == 1 else f"{name}-{counts[folded]}")
    return folders


def create_arrays(root: Path, layout: Layout, first: xr.Dataset, labels: np.ndarray | None) -> None:
    """Each array is made apart from the group, which does not exist until `publish`."""
    import zarr
    from zarr.codecs import Crc32cCodec

    for name, spec in layout["arrays"].items():
        values = _storable(labels if name == "draw" and labels is not None else first[name].values)
        array = zarr.create_array(
            root / spec["folder"],
            shape=tuple(spec["shape"]),
            chunks=tuple(spec["chunks"]),
            dtype=str if values.dtype.kind == "T" else values.dtype,
            fill_value=np.nan if values.dtype.kind == "f" else None,
            compressors=Crc32cCodec(),  # a checksum only: compressing floats is slow and saves little
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=spec["dims"],
            attributes=first[name].attrs | ({} if spec["folder"] == name else {_TRUE_NAME: name}),
            config={"write_empty_chunks": True},
            overwrite=True,
        )
        if not spec["data"]:
            array[...] = values
        for path in (root / spec["folder"]).iterdir():
            flush(path)


def write_chunk(root: Path, layout: Layout, rows: slice, chunk: xr.Dataset) -> None:
    import zarr

    with zarr.config.set({"array.write_empty_chunks": True}):  # so that a missing file always means a loss
        for name in chunk.data_vars:
            spec = layout["arrays"][name]
            region = tuple(rows if dim == "draw" else slice(None) for dim in spec["dims"])
            zarr.open_array(root / spec["folder"], mode="r+")[region] = _storable(chunk[name].values)


def chunk_files(layout: Layout, index: int) -> Iterator[str]:
    """The files that hold one chunk of draws."""
    for spec in layout["arrays"].values():
        axes = zip(spec["dims"], spec["shape"], spec["chunks"], strict=True)
        places = [[index] if dim == "draw" else range(math.ceil(size / step)) for dim, size, step in axes]
        for place in itertools.product(*places) if spec["data"] else ():
            yield f"{spec['folder']}/{'.'.join(map(str, ('c', *place)))}"


def publish(root: Path, attrs: dict[str, Any]) -> None:
    """Make the arrays a group, which is what lets xarray open them."""
    import zarr

    (root / "zarr.json").unlink(missing_ok=True)
    zarr.create_group(root, attributes=attrs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at")  # the latter: our own records
        zarr.consolidate_metadata(root)
    flush(root / "zarr.json")


def read(root: Path, layout: Layout) -> xr.Dataset:
    """The Dataset that a run in memory gives. Numbers are read when asked for, and not kept."""
    result = xr.open_dataset(root, engine="zarr", chunks=None, cache=False, decode_cf=False)
    result = result.rename({spec["folder"]: name for name, spec in layout["arrays"].items()})
    result = result.assign_coords({name: result[name].variable for name in result.dims if name in result})
    result = result[[name for name, spec in layout["arrays"].items() if spec["data"]]]
    for name, variable in list(result.variables.items()):
        variable.attrs.pop(_TRUE_NAME, None)
        variable.encoding = {"preferred_chunks": variable.encoding.get("preferred_chunks", {})}
        if name in result.coords and variable.dtype.kind in "TU":
            result = result.assign_coords(
                {name: (variable.dims, variable.values.astype(object), variable.attrs)}
            )
    status = all_ok(result["status"].shape)  # eight bytes a member, as each "ok" is the same object
    if result.attrs["failed"]:
        stored = np.asarray(result["status"].values)
        status[stored != OK] = stored[stored != OK]
    result["status"] = result["status"].dims, status, result["status"].attrs
    result.attrs = layout["attrs"] | {"failed": result.attrs["failed"]}
    return result


def _storable(values: np.ndarray) -> np.ndarray:
    if values.dtype == object and not isinstance(values.flat[0], str):
        values = np.array(values.tolist())
    return values if values.dtype.kind in "biuf" else values.astype(np.dtypes.StringDType())
