"""A reader of stores that follows docs/store-format.md and uses nothing of kerdock's."""

import json
import zlib

import numpy as np

MODULI = {1: 0x3, 3: 0xB, 5: 0x25, 7: 0x83, 9: 0x211, 11: 0x805}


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


class Store:
    def __init__(self, folder):
        manifest = json.loads((folder / "manifest.json").read_text())
        expected = manifest.pop("checksum")
        text = json.dumps(manifest, sort_keys=True, separators=(",", ":"))
        assert (manifest["version"], zlib.crc32(text.encode())) == (1, expected)
        self.design = manifest["design"] | load_arrays(folder, manifest["design"])
        self.shards = [record | load_arrays(folder, record) for record in manifest["shards"]]
        n = self.design["n"]
        self.k = next(k for k in MODULI if 2 ** (k + 1) >= n)
        whole = self.design["basis_count"] == 2**self.k + 1
        self.d = 2 ** (self.k + 1) if whole else max(4, 1 << (n - 1).bit_length())
        self.period = min(self.design["basis_count"], 8) * self.d
        for shard in self.shards:
            if origin := shard["origin"]:
                path, shape = folder / origin["relative_path"], (shard["m"], n)
                shard["rows"] = np.memmap(path, shard["kind"], "r", origin["offset"], shape)
                assert zlib.crc32(shard["rows"]) == origin["checksum"]

    def hadamard(self):
        return (-1.0) ** np.array(
            [[(w & u).bit_count() for u in range(self.d)] for w in range(self.d)]
        )

    def rotated_rows(self, shard):
        """The numbers whose signs the bit table holds, in its shape."""
        (r0, r1, _), hadamard, n = self.design["rotation"], self.hadamard(), self.design["n"]
        return hadamard @ (r1[:, None] * (hadamard * r0)[:, :n] @ shard["rows"].T) / self.d

    def vectors(self):
        """The design's vectors, as rows."""
        design, d, hadamard = self.design, self.d, self.hadamard()
        vectors = np.vstack(
            [
                np.sqrt(d) * np.eye(d) if s == -1 else hadamard * sign_vector(s, self.k)[:d]
                for s in design["bases"].tolist()
            ]
        )
        if design["rotated"]:
            r0, r1, r2 = design["rotation"]
            vectors = r0 * ((r1 * ((r2 * vectors) @ hadamard)) @ hadamard) / d
        vectors = vectors[:, : design["n"]]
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
        return centre + (
            shard["low"] + 0.5 - self.design["dither"][self.period :, None]
        ) * size, size
