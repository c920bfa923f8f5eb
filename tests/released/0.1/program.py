"""A user's program, with every public name, argument and flag of version 0.1. Never edit it."""

import json
import subprocess
import sys

import numpy as np

import kerdock

rng = np.random.default_rng(0)
A = rng.standard_normal((3000, 256), np.float32) / 16
bias, x = rng.normal(0, 0.01, len(A)), A[3] - A[40]
y = A @ x + bias
np.save("A.npy", A)

options = {"bases": 2, "dtype": "int8", "rotate": True, "rank": 1, "seed": 1, "queries": A[:50]}
options |= {"copy": False, "workers": -1, "memory": 2**26, "progress": False, "overwrite": True}
kerdock.build("A.npy", path="store", bias=bias, **options).close()
with kerdock.open(path="store") as sketch:
    assert isinstance(sketch, kerdock.Sketch) and sketch.shape == A.shape
    sketch.verify()
    sampler = kerdock.MedianOfMeans(sparsity=2, batch_size=900, batches=3, oversample=20, seed=0)
    for estimator in None, kerdock.Greedy(miss_rate=1e-8), sampler:
        hits = sketch.apply(x=x, eps=0.6, by="magnitude", estimator=estimator, workers=1)
        indices, values = hits
        assert isinstance(hits, kerdock.Hits) and len(hits) == 2 and indices.tolist() == [3, 40]
        assert np.allclose(hits.toarray()[hits.indices], y[indices], rtol=1e-5)
        table_rows, matrix_rows, dense, certified = hits.stats
        assert hits.stats.table_rows > 0 and hits.stats.matrix_rows >= 2
        assert not hits.stats.dense and not hits.stats.certified
    assert sketch.topk(x=x, k=1, by="value", estimator=None, workers=2).indices.tolist() == [3]
    assert len(sketch.apply(x, np.full(len(A), 0.6), by="value")) == 1
    batch = sketch.apply(A[:5], 0.6)
    assert len(batch[1:]) == 4 and batch.tocsr().shape == (5, len(A))
    assert abs(sketch.estimate(x=x, estimator=kerdock.Greedy()) - y).max() < 0.5
assert kerdock.append(path="store", rows=A[:2], bias=[0, 0]).shape == (3002, 256)
try:
    kerdock.open("nothing")
    sys.exit("opened nothing")
except kerdock.StoreError:
    pass

Q = np.linalg.qr(rng.standard_normal((64, 64)))[0]
paper = kerdock.build(A=Q, bases="all", rotate=False)
assert np.allclose(paper.table[100], Q @ paper.design_vector(l=100), atol=1e-5)
sure = kerdock.MedianOfMeans.guaranteed(sketch=paper, sparsity=1, eps=0.9, delta=0.0, eta=1e-3)
assert paper.apply(Q[5], 0.9, estimator=sure).indices.tolist() == [5]
out = np.empty((4, 4))
assert kerdock.fwht(a=np.eye(4), axis=0, out=out, normalize=True) is out and out[3, 3] == 0.5
assert kerdock.sign_vectors(d=16, which=[1, 2]).shape == (2, 16)


def command(line):
    words = [sys.executable, "-m", "kerdock", *line.split()]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


np.savez("all.npz", At=A.T, bias=bias, X=A[:2], Xt=A[:2].T, eps=np.full(len(A), 0.6), two=[0, 0])
assert kerdock.__version__ in command("--version")
command("build A.npy plain --no-copy --no-rotate")
command(
    "build all.npz cli --key At --transpose --bias all.npz --bias-key bias --queries all.npz "
    "--queries-key X --bases 2 --dtype int4 --rank 1 --seed 3 --workers 1 --memory 64M --overwrite"
)
command(
    "apply cli all.npz --key Xt --transpose --eps all.npz --eps-key eps --by value --workers 1 "
    "--miss-rate 1e-7 --mark-end -o hits.csv"
)
with open("hits.csv") as file:
    assert [line[:4] for line in file] == ["quer", "0,0,", "\n", "1,1,", "\n"]
lines = command("apply plain all.npz --key X --top-k 1 --median-of-means 1 900 3 --output -")
assert [line[:4] for line in lines.split()] == ["quer", "0,0,", "1,1,"]
assert "speed-up" in command("bench cli all.npz --key X --eps 0.6")
command("append cli all.npz --key Xt --transpose --bias all.npz --bias-key two")
command("verify cli")
facts = json.loads(command("info cli --json"))
assert facts["shape"] == [3002, 256] and facts["shards"] == 2
assert set(facts) >= {
    "format_version", "row_dtype", "table_dtype", "bases", "rotated", "rank", "sample_queries",
    "bias", "orthonormal", "table_bytes", "rows_bytes", "rows_file",
}  # fmt: skip
assert "1000 of 1000" in command("demo --size 64")

import dask.array as da  # noqa: E402
from distributed import Client  # noqa: E402

import kerdock.dask  # noqa: E402

with Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None) as client:
    kerdock.dask.build(A=da.from_array(A, (1500, 256)), path="shards", client=client, rank=0)
    asked = {"path": "shards", "X": x, "by": "value", "estimator": None, "workers": 1}
    assert kerdock.dask.apply(eps=0.6, client=client, **asked).indices.tolist() == [3]
    assert kerdock.dask.topk(k=1, client=client, **asked).indices.tolist() == [3]
