"""Reads the public data sets that Debian packages, and embeds WordNet's sentences."""

import gzip
import re
from pathlib import Path

import numpy as np

WORDNET = Path("/usr/share/wordnet")
FASHION = Path("/usr/share/datasets/fashion-mnist")
EMBEDDER = "sentence-transformers/all-MiniLM-L6-v2"
MOST_TOKENS = 24


def _installed(folder: Path, package: str) -> Path:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is missing: install Debian's package {package}")
    return folder


def _glosses() -> list[str]:
    folder = _installed(WORDNET, "wordnet-base")
    texts = [(folder / f"data.{part}").read_text() for part in ("noun", "verb", "adj", "adv")]
    lines = [line for text in texts for line in text.splitlines() if not line.startswith(" ")]
    return [line.partition(" | ")[2].strip() for line in lines]


def definitions() -> list[str]:
    return [gloss.partition('"')[0].rstrip("; ") for gloss in _glosses()]


def examples(count: int) -> list[str]:
    """So many of the quoted example sentences, all different, in a random order."""
    quoted = sorted({text for gloss in _glosses() for text in re.findall('"([^"]+)"', gloss)})
    return [quoted[i] for i in np.random.default_rng(0).permutation(len(quoted))[:count]]


def embed(texts: list[str]) -> np.ndarray:
    """The mean of each text's token vectors, scaled to norm 1."""
    import torch
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(EMBEDDER), AutoModel.from_pretrained(EMBEDDER)
    tokens = tokenizer(texts, truncation=True, max_length=MOST_TOKENS)["input_ids"]
    lengths = np.array([len(each) for each in tokens])
    vectors = np.empty((len(texts), model.config.hidden_size), np.float32)
    for length in np.unique(lengths):  # texts of one length need no padding
        alike = np.flatnonzero(lengths == length)
        for batch in np.array_split(alike, -(-len(alike) // 128)):
            with torch.inference_mode():
                states = model(torch.tensor([tokens[i] for i in batch])).last_hidden_state
            vectors[batch] = torch.nn.functional.normalize(states.mean(1)).numpy()
    return vectors


def fashion_images(part: str) -> np.ndarray:
    """The "train" or "t10k" images of Fashion-MNIST as rows, with pixels from 0 to 1."""
    path = _installed(FASHION, "dataset-fashion-mnist") / f"{part}-images-idx3-ubyte.gz"
    pixels = np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=16)
    return pixels.reshape(-1, 28 * 28) / np.float32(255)
