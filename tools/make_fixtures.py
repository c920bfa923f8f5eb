"""Make the current format's stores in tests/stores, which every later release must answer from.

A fixture is never replaced, since it stands for the stores that users already have. To remake one
before its format has been released, delete its folder and its .npz first.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import kerdock
from kerdock._store.manifests import VERSION

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "stores" / f"format-{VERSION}"
EPS = 0.75
APPENDED = 101

# The shape and type of A, whether it is compacted after its changes, and the build's options.
FIXTURES = {
    "uniform": ((901, 72), "float16", False, {"rank": 5, "rotate": "uniform"}),
    "narrow": ((1101, 40), "float16", True, {"rank": 0, "rotate": "uniform"}),
    "cosine": ((901, 64), "float16", False, {"rank": 4, "metric": "cosine"}),
    "euclidean": ((901, 64), "float16", False, {"rank": 4, "metric": "euclidean"}),
    "uncopied": ((901, 64), "float16", True, {"rank": 0, "copy": False}),
}


def make(name: str, folder: Path) -> None:
    """Beside the store go some queries, and every row's value for each: NaN if it was removed."""
    (m, n), kind, compacted, options = FIXTURES[name]
    rng, store, metric = np.random.default_rng(0), folder / name, options.get("metric")
    A = rng.standard_normal((m, n))
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    A = {"cosine": A * rng.uniform(0.1, 9, (m, 1)), "euclidean": A + 3}.get(metric, A).astype(kind)
    first, rows = m - APPENDED, A.astype(float)
    x, bias = rows[[0, m // 2, m - 1]], np.zeros(m)
    if not metric:
        bias[:first] = rng.uniform(-0.05, 0.05, first)
        options = {**options, "bias": bias[:first], "queries": A[:100]}
    values = {
        None: x @ rows.T + bias,
        "cosine": x @ rows.T / np.outer(*(np.linalg.norm(each, axis=1) for each in (x, rows))),
        "euclidean": np.linalg.norm(x[:, None] - rows, axis=2),
    }[metric]
    source = A[:first]
    if not options.get("copy", True):
        np.save(source := folder / f"{name}.npy", A[:first])
    kerdock.build(source, store, **options)
    sketch = kerdock.append(store, A[first:])
    for removed in ([m // 2, m - 2], np.arange(1, m // 2, 9)):
        sketch, values[:, removed] = kerdock.remove(store, removed), np.nan
    if compacted:
        sketch = kerdock.compact(store)
    last = sketch.design_vector(len(sketch.table) - 1)
    np.savez(folder / f"{name}.npz", x=x, eps=EPS, values=values, last_design_vector=last)


def main() -> None:
    missing = [name for name in FIXTURES if not list(FOLDER.glob(f"{name}*"))]
    if not missing:
        sys.exit(
            f"{FOLDER} has every fixture, and none is replaced; to remake one, delete it first"
        )
    if not (FOLDER / "empty").exists():
        kerdock.build(np.empty((0, 64), np.float32), FOLDER / "empty")
    for name in missing:
        # A store may record its absolute path, which should not be that of anyone's checkout.
        with tempfile.TemporaryDirectory(prefix="kerdock-") as folder:
            make(name, Path(folder))
            shutil.copytree(folder, FOLDER, dirs_exist_ok=True)
        print(f"made {FOLDER / name}")


if __name__ == "__main__":
    main()
