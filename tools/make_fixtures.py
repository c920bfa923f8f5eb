"""Make the stores in tests/stores, which every later release must open and answer from.

A fixture is never replaced, since it stands for the stores that users already have. To remake one
before its format has been released, delete its folder and its .npz first.
"""

import sys
from pathlib import Path

import numpy as np

import kerdock

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "stores"
EPS = 0.75

# The shape and type of A, the rows that are appended afterwards, and the options of the build.
FIXTURES = {
    "int4": ((701, 64), "float32", 200, {"bases": 2, "rank": 2}),
    "int8": ((400, 100), "float16", 0, {"bases": 1, "rank": 0}),
    "float32": ((24, 13), "float32", 0, {"bases": "all", "rotate": False}),
    "float64": ((24, 20), "float64", 0, {"bases": 2, "rank": 1}),
    "orthonormal": ((203, 250), "float32", 0, {"rank": 0}),
}


def make(name: str) -> None:
    (m, n), kind, appended, options = FIXTURES[name]
    rng = np.random.default_rng(0)
    A, dtype = rng.standard_normal((m, n)), name
    if name == "orthonormal":
        A, dtype = np.linalg.qr(A.T)[0].T, "int4"
    A = (A / np.linalg.norm(A, axis=1, keepdims=True)).astype(kind)
    bias, first = np.zeros(m), m - appended
    if options.get("rank"):
        bias[:first] = rng.uniform(-0.05, 0.05, first)
        options = {**options, "bias": bias[:first]}
    sketch = kerdock.build(A[:first], FOLDER / name, dtype=dtype, **options)
    if appended:
        sketch = kerdock.append(FOLDER / name, A[first:])
    x = A[[0, m // 2, m - 1]].astype(np.float64)
    np.savez(
        FOLDER / f"{name}.npz",
        x=x,
        eps=EPS,
        products=x @ A.T.astype(np.float64) + bias,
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
