"""Random streams that are kerdock's alone."""

import hashlib

import numpy as np


def stream_key(seed: int, purpose: str) -> int:
    """256 bits that no user would seed a generator with.

    The bound holds only if A and x do not depend on our draws, and users draw theirs from small
    seeds, short lists of them, and the streams spawned from those.
    """
    return int.from_bytes(hashlib.sha256(f"kerdock/{purpose}/{seed:x}".encode()).digest(), "little")


def generator(seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng(stream_key(seed, purpose))
