"""A reader of stores that follows docs/store-format.md and uses nothing of kerdock's."""

import json
import zlib
from functools import cache

import numpy as np

MODULI = {1: 0x3, 3: 0xB, 5: 0x25, 7: 0x83, 9: 0x211, 11: 0x805}


def degree_for(n):
    return next(k for k in MODULI if 2 ** (k + 1) >= n)


def multiply(a, b, k):
    result = 0
    for bit in reversed(range(k)):
        result <<= 1
        result ^= (MODULI[k] if result >> k else 0) ^ (a if b >> bit & 1 else 0)
    return result


def trace(a, k):
    total = 0
    for _ in range(k):
        total, a = total ^ a, multiply(a, a, k)
    return total


@cache
def sign_vector(s, k):
    powers = [1]
    for _ in range(2 * k):
        powers.append(multiply(2 if k > 1 else 1, powers[-1], k))
    t = [trace(multiply(s, power, k), k) for power in powers]
    form = np.zeros((k + 1, k + 1), int)
    for j in range(k):
        form[k, j] = t[j]
        for i in range(j):
            form[j, i] = trace(multiply(multiply(s, s, k), powers[i + j], k), k) ^ t[i] & t[j]
    bits = np.arange(2 ** (k + 1))[:, None] >> np.arange(k + 1) & 1
    return (-1) ** np.einsum("uj,ji,ui->u", bits, form, bits)


def load_arrays(folder, record):
    arrays = {}
    for role, expected in record["checksums"].items():
        path = folder / f"kerdock-{record['tag']}-{role}.npy"
        arrays[role] = np.load(path, mmap_mode="r")
        assert zlib.crc32(arrays[role]) == expected
        assert path.read_bytes()[-4:] == expected.to_bytes(4, "little")
    return arrays


def as_reals(rows, kind):
    if kind == "bfloat16":
        rows = (rows.astype(np.uint32) << 16).view(np.float32)
    return rows.astype(complex).view(float) if kind.startswith("complex") else rows.astype(float)


@cache
def hadamard(d):
    return (-1.0) ** np.array([[(w & u).bit_count() for u in range(d)] for w in range(d)])


class Store:
    def __init__(self, folder):
        manifest = json.loads((folder / "manifest.json").read_text())
        expected = manifest.pop("checksum")
        text = json.dumps(manifest, sort_keys=True, separators=(",", ":"))
        assert manifest["version"] in (1, 2, 3) and zlib.crc32(text.encode()) == expected
        self.design = manifest["design"] | load_arrays(folder, manifest["design"])
        self.shards = [record | load_arrays(folder, record) for record in manifest["shards"]]
        n = self.design["n"]
        whole = self.design["basis_count"] == 2 ** degree_for(n) + 1
        self.inner = max(n, 64) if "uniform" in self.design["checksums"] and not whole else n
        self.k = degree_for(self.inner)
        self.d = 2 ** (self.k + 1) if whole else max(4, 1 << (self.inner - 1).bit_length())
        self.period = min(self.design["basis_count"], 8) * self.d
        self.removed, self.m = [], 0
        if "removed" in manifest:
            self.removed = load_arrays(folder, manifest["removed"])["removed"].tolist()
            assert len(self.removed) == manifest["removed"]["count"]
        for shard in self.shards:
            span, ids = (
                shard["m"] + shard.get("dropped", 0),
                shard.get("ids", np.arange(shard["m"])),
            )
            shard["indices"], self.m = self.m + ids, self.m + span
            if origin := shard["origin"]:
                path, shape = (
                    folder / origin["relative_path"],
                    (span, n // 2 if self.design.get("complex") else n),
                )
                shard["rows"] = np.memmap(path, shard["kind"], "r", origin["offset"], shape)
                assert zlib.crc32(shard["rows"]) == origin["checksum"]
                shard["rows"] = shard["rows"][ids]
            shard["reals"] = self.placed(as_reals(shard["rows"], shard["kind"]))

    def placed(self, vectors):
        """Rows or queries as the metric has them sketched."""
        if self.design.get("metric") != "cosine":
            return vectors - self.design.get("mean", 0)
        norms = np.linalg.norm(vectors, axis=-1, keepdims=True)
        return vectors / np.where(norms, norms, 1)

    def product(self, x):
        """Ax + bias or the metric's values, with NaN for the rows that were removed."""
        x, y = self.placed(x), np.full(self.m, np.nan, complex)
        for shard in self.shards:
            rows = shard["reals"].view(complex) if self.design.get("complex") else shard["reals"]
            bias = shard.get("bias", 0) + 1j * shard.get("imaginary_bias", 0)
            y[shard["indices"]] = rows @ x + bias
        y[self.removed] = np.nan
        with np.errstate(invalid="ignore"):  # Windows reports the root of a removed row's NaN
            return np.sqrt(x @ x - 2 * y) if self.design.get("metric") == "euclidean" else y

    def rotated_rows(self, shard):
        """The numbers whose signs the bit table holds, in its shape."""
        rotated = np.eye(self.d, self.design["n"]) @ shard["reals"].T
        for signs in self.design["rotation"][:-1]:
            rotated = hadamard(self.d) * signs @ rotated / np.sqrt(self.d)
        return rotated

    def vectors(self):
        """The design's vectors, as rows."""
        design, d, H = self.design, self.d, hadamard(self.d)
        vectors = np.vstack(
            [
                np.sqrt(d) * np.eye(d) if s == -1 else H * sign_vector(s, self.k)[:d]
                for s in design["bases"].tolist()
            ]
        )
        if design["rotated"]:
            assert len(design["rotation"]) == design.get("rounds", 2) + 1
            for signs in design["rotation"][:0:-1]:
                vectors = signs * vectors @ H / np.sqrt(d)
            vectors = design["rotation"][0] * vectors
        vectors = vectors[:, : self.inner]
        if "uniform" in design["checksums"]:
            vectors = vectors @ design["uniform"]
        if design["rank"]:
            vectors = vectors - vectors @ design["directions"].T @ design["directions"]
        return vectors

    def table(self, shard):
        """A shard's table as numbers, and the size of one code in each column."""
        design, codes = self.design, shard["table"]
        if design["dtype"].startswith("float"):
            return codes, 0
        dither = design["dither"][np.arange(len(codes)) % self.period, None]
        size = design["step"] * shard["unit"] * shard["radius"]
        if design["dtype"] == "int8":
            return (codes + 0.5 - dither) * size, size
        codes = np.dstack([codes & 15, codes >> 4]).reshape(len(codes), -1)[:, : shard["m"]]
        return (codes - 7.0 - dither) * size, size

    def low(self, shard):
        """The rows' products with the directions, and the size of one code in each."""
        centre, reach = self.design["low_scale"][:, :, None]
        if self.design["dtype"].startswith("float"):
            return centre + shard["low"], 0
        size = reach / 127 * shard["unit"] * shard["radius"]
        rank, codes = self.design["rank"], shard.get("low")
        if codes is None:
            quads = shard["quads"].reshape(-1, shard["m"], 4).transpose(0, 2, 1)
            codes = quads.reshape(-1, shard["m"]) - 128.0
            assert not codes[rank:].any()
        return centre + (
            codes[:rank] + 0.5 - self.design["dither"][self.period :, None]
        ) * size, size

    def mixed(self):
        """The vectors whose products with a row the screen holds, as rows."""
        design, n = self.design, self.design["n"]
        mixed, size = np.eye(n), 1 << n.bit_length() - 1
        if design["rank"]:
            mixed -= design["directions"].T @ design["directions"]
        for signs, run in zip(
            design["rotation"], [np.s_[:size], np.s_[-size:]][: 1 + (size < n)], strict=False
        ):
            mixed[run] = hadamard(size) * signs[:size] @ mixed[run] / np.sqrt(size)
        return mixed

    def screen(self, shard):
        """The screen's two parts as numbers, each with the size of one code."""
        design, rows = self.design, shard["screen"].reshape(shard["m"], -1)
        n, rank, radius = design["n"], design["rank"], shard["unit"] * shard["radius"]
        width = (n + 3) // 4
        assert rows.shape[1] == (2 * width + 2 * rank + 4 + 63) // 64 * 64
        assert not rows[:, 2 * (width + rank) : -4].any()
        words = rows.view("<u2").T
        codes = np.vstack([words[:width] >> 4 * k & 15 for k in range(4)])
        assert not codes[n:].any()
        size = rows.view("<f4")[:, -1] * radius
        mixed = (codes[:n] - 7.0 - design["dither"][:n, None]) * size, size
        if not rank:
            return mixed, None
        centre, reach = design["low_scale"][:, :, None]
        size = reach / 32767 * radius
        return mixed, (centre + words[width : width + rank].view("<i2") * size, size)
