"""`build` and `open`."""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._inputs import EmptyMatrixError, Source, as_source
from .._machine import default_floats
from .._numbers import KINDS, checks
from .._online import Sketch
from .._store import Contents, Design, Transaction, loading
from .fitting import design_for
from .options import checked_options
from .room import require_room
from .writer import Resources, ShardWriter, bias_arrays, write_design

StrPath = str | os.PathLike[str]


@default_floats()
def build(
    A: Any,
    path: StrPath | None = None,
    *,
    metric: Literal["dot", "cosine", "euclidean"] = "dot",
    bases: int | Literal["all"] | None = None,
    dtype: DTypeLike | None = None,
    rotate: bool | Literal["fast", "uniform"] = True,
    rank: int | None = None,
    bias: ArrayLike | None = None,
    queries: Any = None,
    copy: bool = True,
    seed: int = 0,
    workers: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
) -> Sketch:
    """Preprocess a real or complex m x n matrix, to find the large entries of Ax fast.

    Parameters
    ----------
    A : an array, a memmap, a path, what `read` gives, or anything with a shape and row slices.
        A 0 x n array starts an empty store, for `append`.
    path : the folder to create for the store; None keeps the sketch in memory
    metric : "dot" makes queries return entries of Ax. With "cosine" or "euclidean" they return the
        rows closest to x. Those two need real rows, which you need not normalise, and no bias.
    bases : how many Kerdock bases the table has, or "all" for the paper's design; None picks a few
    dtype : the table's type: "int4", "int8", "float32" or "float64". None means "int4", or
        "float32" with all bases.
    rotate : the kind of random rotation. With "uniform" the miss rate is proved, and with "fast" it
        is measured. True takes "uniform" wherever that is cheap. With False, only `MedianOfMeans`
        can answer queries.
    rank : how many dominant directions are stored apart from the table; None picks the
        number that makes queries fastest
    bias : m numbers to add to Ax
    queries : a few hundred sample queries as rows, in any form that A may have. The sketch is tuned
        to them, and poor ones cost only speed.
    copy : False keeps no copy of the rows. They are read from A's own row-major file, and a change
        to that file is noticed. With no `path`, A may also be an array, which must never change.
    seed : the seed of the random rotation, the choice of bases and the table's rounding
    workers : the number of threads; None or -1 is every core, -2 all but one, and so on
    memory : working memory, in bytes or as a size such as "2G". None is 512 MiB, or a quarter of
        the machine's memory if that is less.
    progress : whether to show a progress bar; None shows one for long builds on a terminal
    overwrite : replace the store at `path`. Nothing but a store or an empty folder is replaced.
    """
    source, empty = _source_or_stand_in(A)
    m = source.shape[0]
    offsets = checks.checked_bias(bias, 0 if empty else m)
    if empty:
        if queries is not None:
            warnings.warn(
                "a store without rows learns nothing from sample queries; once it has rows, "
                "call kerdock.compact(path, queries=X)",
                stacklevel=3,
            )
        offsets, queries, copy = None, None, True
    options = checked_options(
        source.shape,
        source.kind,
        metric=metric,
        bases=bases,
        dtype=dtype,
        rotate=rotate,
        rank=rank,
        queries=queries,
        seed=seed,
        memory=memory,
    )
    options.geometry.require_bias_allowed(bias)
    progress = None if progress is None else checks.flag(progress, "progress")
    resources = Resources(checks.thread_count(workers), options.memory, progress)
    overwrite = checks.flag(overwrite, "overwrite")
    in_place = source.file or (path is None and source.view is not None)
    if not checks.flag(copy, "copy") and not in_place:
        raise ValueError(
            "copy=False needs rows that can be read where they are, and those of this A cannot. "
            "Leave it out, or pass a C-ordered, little-endian .npy file or np.memmap. A sketch "
            "with no path also takes such an array in memory"
        )
    if not copy:
        source.verify()

    room = partial(require_room, heights=[m], kind=source.kind, bias=len(bias_arrays(offsets)))

    def fill(writer: ShardWriter, folder: Path | None = None) -> Design:
        room(options.geometry, folder=folder, copy=copy)
        rows = writer.place_rows(options.geometry, copy)
        orthonormal = writer.test_orthonormal(options)
        design = design_for(options, rows, source.kind, m, orthonormal, offsets)
        # Only now are all the arrays known. Rows on disk have already left the free space.
        unpaid = copy and folder is None
        room(design.geometry, folder=folder, copy=unpaid, bits=orthonormal, settled=True)
        writer.sketch(design, offsets)
        return design

    if path is None:
        with ShardWriter(source, resources) as writer:
            design = fill(writer)
            return Sketch(Contents(design, () if empty else (writer.shard(),)))

    store = checks.store_path(path)
    if not copy and source.file and store in Path(os.path.realpath(source.file[0])).parents:
        raise ValueError(f"copy=False cannot refer to {source.file[0]}, which is inside the store")
    with Transaction(store, "overwrite" if overwrite else "create") as transaction:
        folder, tag = transaction.folder, transaction.new_tag()
        with ShardWriter(source, resources, folder, tag) as writer:
            design = fill(writer, folder)
            shards = [] if empty else [writer.seal(store)]
        return Sketch(transaction.commit(write_design(folder, tag, design, options), shards))


def _source_or_stand_in(A: Any) -> tuple[Source, bool]:
    """The rows to build from, and whether A has none. A design is then made for a row of zeros."""
    try:
        return as_source(A), False
    except EmptyMatrixError as error:
        if not error.shape[1]:
            raise
        return as_source(np.zeros((1, error.shape[1]), KINDS[error.kind])), True


def open(path: StrPath) -> Sketch:
    """Open a store. This maps its files and reads no bulk data."""
    return Sketch(loading.load(checks.store_path(path)))
