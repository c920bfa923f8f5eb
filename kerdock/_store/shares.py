"""Some of a store's shards, which one process serves as a matrix of their own."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import loading, verifying
from .contents import Contents
from .manifests import Record, span_of


@dataclass(frozen=True)
class Share:
    """Its own indices count through its shards, and leave out those between them."""

    path: Path
    manifest: Record  # lists only its shards
    firsts: list[int]  # where each of them starts in A
    m: int  # of A

    @property
    def spans(self) -> list[int]:
        return list(map(span_of, self.manifest["shards"]))

    @property
    def _starts(self) -> NDArray[np.int64]:
        return np.cumsum([0, *self.spans])

    def entries(self, values: NDArray[Any]) -> NDArray[Any]:
        """Its part of an array whose last axis has an entry for each row of A."""
        runs = zip(self.firsts, self.spans, strict=True)
        return np.concatenate([values[..., first : first + span] for first, span in runs], axis=-1)

    def own(self, indices: NDArray[np.int64]) -> NDArray[np.int64]:
        """Those of A's indices that are in the share, as its own."""
        shards, starts = np.searchsorted(self.firsts, indices, "right") - 1, self._starts
        own = indices - np.take(self.firsts, shards) + starts[shards]
        return np.asarray(own[(shards >= 0) & (own < starts[shards + 1])])

    def shift(self, lists: list[NDArray[np.int64]]) -> None:
        """Turn its own indices into A's, in place."""
        starts = self._starts[:-1]
        shifts = self.firsts - starts
        for indices in lists:
            indices += shifts[np.searchsorted(starts, indices, "right") - 1]

    def load(self, opened: Contents | None) -> Contents:
        manifest = dict(self.manifest)
        record = manifest.pop("removed", None)
        contents = loading.load_view(self.path, manifest, opened)
        if record is None:
            return contents
        removed = loading.load_removed(self.path, record)
        verifying.verify_removed(self.path, record, removed, self.m)
        return replace(contents, removed=self.own(removed))
