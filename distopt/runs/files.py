"""The bytes of a run folder's files: Arrow tables, JSON, and checkpoints."""

import io
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from distopt.core.search import Columns
from distopt.core.state import restore, snapshot
from distopt.core.version import build


def json_bytes(value: Any) -> bytes:
    """Strict JSON: a number that is not finite becomes null."""
    return (json.dumps(_plain(value), indent=2, ensure_ascii=False) + "\n").encode()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def table_bytes(
    columns: Columns, metadata: dict[str, str] | None = None, packed: bool = False
) -> bytes:
    table = pa.Table.from_arrays(
        [_array(column) for column in columns.values()], list(columns), metadata=metadata
    )
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4" if packed else None, use_threads=False)
    with pa.ipc.new_file(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def _array(column: Any) -> pa.Array:
    """Built from buffers: `pa.array` imports pandas, which would take a tenth of a short run."""
    if len(column) and isinstance(column[0], str | bytes) and not any(x is None for x in column):
        parts = [part.encode() if isinstance(part, str) else part for part in column]
        offsets = np.cumsum([0, *map(len, parts)])
        kind, width = (
            (pa.string(), np.int32) if isinstance(column[0], str) else (pa.large_binary(), np.int64)
        )
        buffers = [None, pa.py_buffer(offsets.astype(width)), pa.py_buffer(b"".join(parts))]
        return pa.Array.from_buffers(kind, len(parts), buffers)
    values = np.asarray(column)
    if values.dtype.kind not in "biuf":
        return pa.array(list(column))
    if values.ndim == 2:
        offsets = _array((np.arange(len(values) + 1) * values.shape[1]).astype(np.int32))
        return pa.ListArray.from_arrays(offsets, _array(values.ravel()))
    valid = None
    if isinstance(column, np.ma.MaskedArray):
        valid = pa.py_buffer(np.packbits(~np.ma.getmaskarray(column), bitorder="little"))
    data = (
        np.packbits(values, bitorder="little")
        if values.dtype == bool
        else np.ascontiguousarray(values)
    )
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(values.dtype), len(values), [valid, pa.py_buffer(data)]
    )


def read_table(content: bytes) -> pa.Table:
    return pa.ipc.open_file(pa.BufferReader(content)).read_all()


def checkpoint_bytes(state: object, shared: Mapping[str, object], packed: bool = True) -> bytes:
    """An Arrow table of arrays in NumPy's format. Its metadata holds the rest, as JSON."""
    tree, arrays = snapshot(state, shared)
    saved = []
    for array in arrays:
        np.lib.format.write_array(buffer := io.BytesIO(), array, allow_pickle=False)
        saved.append(buffer.getvalue())
    return table_bytes({"array": saved}, {"build": build(), "state": json.dumps(tree)}, packed)


def read_checkpoint(content: bytes, shared: Mapping[str, object]) -> Any:
    """The saved state, or None if another build of distopt saved it."""
    table = read_table(content)
    if table.schema.metadata[b"build"].decode() != build():
        return None
    arrays = [
        np.lib.format.read_array(io.BytesIO(saved), allow_pickle=False)
        for saved in table["array"].to_pylist()
    ]
    return restore(json.loads(table.schema.metadata[b"state"]), arrays, shared)
