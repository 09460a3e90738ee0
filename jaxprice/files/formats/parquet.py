"""Tables in Parquet files, through pyarrow. A file's stated sizes are checked before any of its data is unpacked."""

import itertools
from typing import Any

import numpy as np

from jaxprice.files.column import Column, as_text
from jaxprice.files.sheet import Dialect, Sheet, check_size
from jaxprice.files.source import MOST_BYTES

# A cell may hold a list, such as a trade's dates. Parquet spends three levels on one.
MOST_DEPTH = 3
# Text outside a dictionary may repeat its prefix without storing it, so it is unpacked this many rows at a time.
_ROWS_AT_ONCE, _FEW_ROWS_AT_ONCE = 1 << 21, 64
_BY_DICTIONARY = frozenset({"PLAIN", "PLAIN_DICTIONARY", "RLE", "RLE_DICTIONARY", "BIT_PACKED"})
_TOO_LARGE = f"the file unpacks to more than the limit of {MOST_BYTES >> 20} MB: split it"


def read_parquet(data: bytes, dialect: Dialect, name: str) -> Sheet:
    import pyarrow
    from pyarrow import parquet

    try:
        texts, may_swell = _inspected(parquet.ParquetFile(pyarrow.BufferReader(data)).metadata)
        file = parquet.ParquetFile(pyarrow.BufferReader(data), read_dictionary=texts)
        batches, size = [], 0
        for batch in file.iter_batches(_FEW_ROWS_AT_ONCE if may_swell else _ROWS_AT_ONCE):
            batches.append(batch)
            if (size := size + batch.nbytes) > 2 * MOST_BYTES:
                raise _Refusal(_TOO_LARGE)
        table = pyarrow.Table.from_batches(batches, file.schema_arrow)
        check_size(table.num_rows, 0, 0)
        # pandas stores an index as the last columns. One with no name is a matrix's other axis, or numbers the rows.
        index = [x for x in (table.schema.pandas_metadata or {}).get("index_columns", ()) if x in table.column_names]
        order = sorted(range(table.num_columns), key=lambda at: table.column_names[at] not in index)
        names = ["" if (x := table.column_names[at]).startswith("__index_level_") else x for at in order]
        return Sheet.of_columns(names, [_column(table.column(at)) for at in order], dialect, name)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except (
        pyarrow.ArrowException,
        OSError,
        ValueError,
        OverflowError,
        LookupError,
        TypeError,
        AttributeError,
    ) as error:
        raise ValueError(f"this is not a readable Parquet file ({str(error)[:160]}): save it again") from None


class _Refusal(Exception):
    """A sound file that passes a limit."""


def _inspected(metadata: Any) -> tuple[list[str], bool]:
    """The columns of text that can be read as dictionaries, and whether any other might be far larger than stated."""
    try:
        check_size(metadata.num_rows, metadata.num_columns, metadata.num_rows * metadata.num_columns)
        groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
        texts, may_swell, cells, size = [], False, 0, 0
        for at in range(metadata.num_columns):
            column, chunks = metadata.schema.column(at), [group.column(at) for group in groups]
            if column.max_repetition_level > 1 or column.max_definition_level > MOST_DEPTH:
                raise ValueError("a column nests deeper than the limit, which is one list in a cell: flatten it")
            count = sum(chunk.num_values for chunk in chunks)
            cells += count * (8 if column.max_repetition_level else 1)  # An entry of a list becomes text.
            size += max(sum(chunk.total_uncompressed_size for chunk in chunks), count * max(column.length, 0))
            check_size(0, 0, cells)
            if column.physical_type == "BYTE_ARRAY":
                if all(_BY_DICTIONARY.issuperset(chunk.encodings) for chunk in chunks):
                    texts.append(column.path)
                else:
                    may_swell = True
        if size > MOST_BYTES:
            raise ValueError(_TOO_LARGE)
    except ValueError as error:
        raise _Refusal(str(error)) from None
    return texts, may_swell


def _numpy(array: Any, dtype: Any, gap: float) -> np.ndarray:
    """An array of numbers, from its buffers, since pyarrow's own conversion imports pandas."""
    valid, data = array.buffers()
    values = np.frombuffer(data or b"", dtype, len(array), array.offset * np.dtype(dtype).itemsize)
    if not array.null_count:
        return values
    known = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[array.offset :][: len(array)]
    return np.where(known, values, gap)


def _column(chunks: Any) -> Column:
    import pyarrow
    from pyarrow import types

    kind = chunks.type
    if not len(chunks) or types.is_null(kind):
        return Column.blank(len(chunks))
    if types.is_signed_integer(kind) and not chunks.null_count:
        return Column(numbers=_numpy(chunks.cast(pyarrow.int64()).combine_chunks(), np.int64, 0))
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return Column(numbers=_numpy(chunks.cast(pyarrow.float64(), safe=False).combine_chunks(), float, np.nan))
    if types.is_nested(kind):
        return _lists(chunks)
    # Each run of rows keeps its own dictionary, since merging them would cost more than it saves.
    texts: list[str] = []
    runs = []
    for array in (
        chunks if types.is_dictionary(kind) else pyarrow.chunked_array([chunks.combine_chunks().dictionary_encode()])
    ).chunks:
        array.validate(full=True)
        (own := _texts(array.dictionary)).append("")
        places = _numpy(array.indices.cast(pyarrow.int64()), np.int64, len(own) - 1)
        used = np.bincount(places, minlength=len(own)) > 0
        runs.append(len(texts) + (places if used[:-1].all() else (used.cumsum() - 1)[places]))
        texts += own[: len(own) - 1 + used[-1]] if used[:-1].all() else itertools.compress(own, used.tolist())
    return Column(texts, np.concatenate(runs))


def _split(strings: Any) -> list[str]:
    """Many strings, decoded as one with a zero byte between them, which is quickest. Empty if that cannot be done."""
    from pyarrow import types

    if len(strings) < 1000 or strings.null_count or not strings.buffers()[2]:
        return []
    _, offsets, data = strings.buffers()
    ends = np.frombuffer(offsets, np.int32 if types.is_string(strings.type) else np.int64)[strings.offset :]
    content = np.frombuffer(data, np.uint8)[ends[0] : ends[len(strings)]]
    return (
        np.insert(content, ends[1 : len(strings)] - ends[0], 0).tobytes().decode().split("\0") if content.all() else []
    )


def _texts(values: Any) -> list[str]:
    import pyarrow
    from pyarrow import types

    if types.is_string(values.type) or types.is_large_string(values.type):
        return _split(values) or [text or "" for text in values.to_pylist()]
    if types.is_timestamp(values.type):
        values = values.cast(pyarrow.timestamp("us", values.type.tz), safe=False)
    if types.is_duration(values.type):  # A span of time is a tenor.
        return [f"{span.total_seconds() / 86400!r}d" for span in values.to_pylist()]
    return [x.decode(errors="replace") if isinstance(x, bytes) else as_text(x) for x in values.to_pylist()]


def _lists(chunks: Any) -> Column:
    """Cells that hold lists. Any other nested cell, such as a record, is not read."""
    from pyarrow import types

    if not (types.is_list(chunks.type) or types.is_large_list(chunks.type) or types.is_fixed_size_list(chunks.type)):
        return Column(["{...}"], np.zeros(len(chunks), int))
    for chunk in chunks.chunks:
        entries = chunk.values
        if types.is_dictionary(entries.type):
            longest = max(map(len, _texts(entries.dictionary)), default=0)
            if longest * len(entries) * chunks.num_chunks > MOST_BYTES:
                raise _Refusal(_TOO_LARGE)
    return Column(list(map(as_text, chunks.to_pylist())))
