"""Made the pickles beside this file. It runs only on version 0.1, from this folder."""

import os
import pickle
from pathlib import Path

import numpy as np

import kerdock
from kerdock import _store

here = Path.cwd()
os.chdir("../../stores")
A = np.random.default_rng(0).standard_normal((900, 64)).astype(np.float16) / 8
by_value = kerdock.build(A, bias=np.linspace(0, 0.01, len(A)), rank=2)
things = {
    "sketch_by_path": kerdock.Sketch(_store.load(Path("int4"))),  # relative, so that it can move
    "sketch_by_value": by_value,
    "hits": by_value.topk(A[5], 3),
    "stats": by_value.topk(A[5], 3).stats,
    "batch": by_value.topk(A[:4], 3),
    "greedy": kerdock.Greedy(1e-4),
    "median_of_means": kerdock.MedianOfMeans(2, 300, 3, oversample=4, seed=7),
}
for name, thing in things.items():
    (here / f"{name}.pickle").write_bytes(pickle.dumps(thing))
np.save(here / "A.npy", A)
