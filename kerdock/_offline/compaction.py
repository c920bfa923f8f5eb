"""Writes a store's surviving rows anew, with the options that it was built with."""

from contextlib import ExitStack
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from .._inputs import as_source
from .._numbers import checks
from .._store import (
    BIAS_ROLES,
    FEW_ROWS,
    Contents,
    Geometry,
    Record,
    Transaction,
    kerdock_dimension,
    origins,
    verifying,
)
from .fitting import design_for
from .options import Options, checked_options, default_memory, uniform_bytes
from .room import require_room
from .survivors import AsMatrix, Survivors, kept_of
from .writer import Resources, ShardWriter, bias_arrays, write_design, write_removed


def _default_bases_of_format_1(geometry: Geometry, m: int) -> int:
    n, d = geometry.n, geometry.d
    fitting = 4 * m * n // (2 if n == d else 1) // (d * ((m + 1) // 2))
    return max(1, min(4 if 8 * d <= m <= 2**30 // d else 2, fitting, kerdock_dimension(n) // 2))


def _options_of(old: Contents, record: Record, rows: Survivors, queries: Any) -> Options:
    """Format 1 does not say what was asked for. There, what may have been a default is one."""
    geometry = old.design.geometry
    heights = accumulate(shard.m for shard in old.shards)
    defaults = {_default_bases_of_format_1(geometry, m) for m in heights}
    defaults |= {1} if "bits" in old.shards[0].arrays else set()
    default_bases = record.get("default_bases", geometry.basis_count in defaults)
    default_rank = record.get("default_rank", geometry.rotated and not geometry.whole)
    options = checked_options(
        rows.shape,
        rows.kind,
        metric=geometry.metric,
        bases="all" if geometry.whole else None if default_bases else geometry.basis_count,
        dtype=geometry.dtype,
        rotate=record.get("rotate", geometry.rotated),
        rank=None if default_rank else geometry.rank,
        queries=queries,
        seed=record.get("seed", 0),
        memory=max(default_memory(), geometry.uniform * uniform_bytes(geometry.n)),
    )
    # What suited the sample queries in a tiny store would hold a larger one back.
    tiny = old.fitted_rows < min(FEW_ROWS, len(rows) // 2 + 1)
    if queries is None and old.design.sample_queries and not tiny:
        return replace(options, learnt=old.design, query_count=old.design.sample_queries)
    return options


def rewrite(transaction: Transaction, old: Contents, manifest: Record, queries: Any) -> Contents:
    """As one shard; as two if rows stay in the user's own file and others were appended."""
    if not old.shards:
        return old
    folder, records = transaction.folder, manifest["shards"]
    verifying.verify_essentials(old)
    kept = kept_of(old)
    everything = Survivors(kept)
    options = _options_of(old, manifest["design"], everything, queries)
    for record, shard in zip(records, old.shards, strict=True):  # or damage gets a new checksum
        verifying.verify_files(folder, record, shard.arrays, ["rows", *BIAS_ROLES])
    origin = old.shards[0].origin if len(kept[0].positions) else None
    runs = [Survivors(kept[:1]), Survivors(kept[1:])] if origin and kept[1:] else [everything]
    bias, copied = everything.bias(), runs[1:] if origin else runs

    def room(geometry: Geometry, unwritten: list[Survivors], bits: bool = False) -> None:
        rows = sum(len(run) * run[0].nbytes for run in unwritten)
        ids = sum(8 * len(run) for run in runs if len(run) < run.span)
        parts, heights = len(bias_arrays(bias)), list(map(len, runs))
        require_room(
            geometry,
            heights,
            everything.kind,
            folder,
            copy=False,
            bias=parts,
            bits=bits,
            extra=rows + ids,
            settled=True,
        )

    room(
        replace(options.geometry, basis_count=1) if options.default_bases else options.geometry,
        copied,
    )
    resources = Resources(checks.thread_count(None), options.memory, None)
    with ExitStack() as stack:
        writers = []
        for run in runs:
            source = as_source(AsMatrix(run), "the store")
            writer = ShardWriter(source, resources, folder, transaction.new_tag())
            writers.append(stack.enter_context(writer))
            if run in copied:
                writer.place_rows(options.geometry)
            else:
                writer.borrow_rows(run)
        orthonormal = len(runs) == 1 and writer.test_orthonormal(options)
        rows: Any = everything
        design = design_for(options, rows, rows.kind, len(rows), orthonormal, bias)
        room(design.geometry, [], orthonormal)
        shards: list[Record] = []
        for run, writer in zip(runs, writers, strict=True):
            writer.sketch(design, bias if run is everything else run.bias(), run.ids())
            shards.append(writer.seal(transaction.path) | run.dropped())
    if origin:
        was, size = records[0]["origin"], old.shards[0].rows.nbytes
        shards[0]["origin"] = origins.describe(origin, was["offset"], size, was["checksum"], folder)
    removed = None
    if runs[-1].vacant:
        stand_in = np.array([everything.span - runs[-1].span], np.int64)
        removed = write_removed(folder, transaction.new_tag(), stand_in)
    record = write_design(folder, shards[0]["tag"], design, options)
    if len(shards) > 1:
        record["fitted_shards"] = len(shards)
    return transaction.commit(record, shards, removed)
