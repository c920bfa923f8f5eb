"""Make the current format's stores in tests/stores, which every later release must answer from.

A fixture is never replaced, since it stands for the stores that users already have. To remake one
before its format has been released, delete its folder and its .npz first.
"""

import sys
from pathlib import Path

import numpy as np

import kerdock
from kerdock._store.manifests import VERSION

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "stores" / f"format-{VERSION}"
EPS = 0.75
APPENDED = 101

# The shape and type of A, what follows its build, and the options of that build.
FIXTURES = {
    "changed": ((801, 72), "float16", "append remove", {"rank": 5}),
    "compacted": ((901, 64), "float16", "append remove compact", {"dtype": "int8", "rank": 0}),
    "complex": ((601, 48), "complex64", "", {"rank": 2}),
    "unitary": ((101, 128), "complex64", "remove", {"rank": 0}),
}


def make(name: str) -> None:
    (m, n), kind, changes, options = FIXTURES[name]
    rng, store = np.random.default_rng(0), FOLDER / name
    turn = 1j if kind.startswith("complex") else 0
    A = rng.standard_normal((m, n)) + turn * rng.standard_normal((m, n))
    A = np.linalg.qr(A.T)[0].T if name == "unitary" else A
    A = (A / np.linalg.norm(A, axis=1, keepdims=True)).astype(kind)
    first = m - APPENDED * ("append" in changes)
    bias = np.zeros(m, np.result_type(A, np.float64))
    if name != "unitary":
        bias[:first] = rng.uniform(-0.05, 0.05, first) + turn * rng.uniform(-0.05, 0.05, first)
        options = {**options, "bias": bias[:first], "queries": A[:100].conj()}
    sketch = kerdock.build(A[:first], store, **options)
    x = A[[0, m // 2, m - 1]].conj().astype(bias.dtype)
    products = x @ A.T.astype(bias.dtype) + bias
    if "append" in changes:
        sketch = kerdock.append(store, A[first:])
    if "remove" in changes:
        for rows in ([m // 2, m - 2], np.arange(1, m // 2, 9)):
            sketch, products[:, rows] = kerdock.remove(store, rows), 0
    if "compact" in changes:
        sketch = kerdock.compact(store)
    np.savez(
        FOLDER / f"{name}.npz",
        x=x,
        eps=EPS,
        products=products,
        last_design_vector=sketch.design_vector(len(sketch.table) - 1),
    )


def main() -> None:
    missing = [name for name in FIXTURES if not list(FOLDER.glob(f"{name}*"))]
    if not missing:
        sys.exit(
            f"{FOLDER} has every fixture, and none is replaced; to remake one, delete it first"
        )
    for name in missing:
        make(name)
        print(f"made {FOLDER / name}")


if __name__ == "__main__":
    main()
