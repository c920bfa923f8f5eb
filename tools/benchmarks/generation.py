"""Whole-model tokens per second with and without `accelerate`: greedy, float32, all cores."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import transformers

from kerdock.transformers import accelerate

from . import corpora
from .results import Figure, Setup, show, tally
from .timing import timed

TOKENS = 64
TARGETS = {
    "distilbert/distilgpt2": 1.9,
    "openai-community/gpt2": 1.5,
    "HuggingFaceTB/SmolLM2-135M-Instruct": 0,
    "openai/whisper-tiny": 0,
}


def generation(setup: Setup) -> Iterator[Figure]:
    for name in list(TARGETS)[: setup.size(None, quick=1)]:
        yield from _compare(name, setup.size(8, quick=2))


def _texts(name: str, count: int) -> list[dict[str, Any]]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    return [dict(tokenizer(text, return_tensors="pt")) for text in corpora.examples(count)]


def _sounds(name: str, count: int) -> list[dict[str, Any]]:
    """Five seconds of noise each. The encoder takes as long for any sound."""
    extractor = transformers.AutoFeatureExtractor.from_pretrained(name)
    noise = np.random.default_rng(0).normal(0, 0.1, (count, 5 * 16_000))
    return [
        {**extractor(each, sampling_rate=16_000, return_tensors="pt"), "language": "en"}
        for each in noise
    ]


def _compare(name: str, count: int) -> Iterator[Figure]:
    speech, case = "whisper" in name, name.partition("/")[2]
    loader = transformers.AutoModelForSpeechSeq2Seq if speech else transformers.AutoModelForCausalLM
    models = [loader.from_pretrained(name, dtype=torch.float32) for _ in range(2)]
    preparation, handle = timed(accelerate, models[1])
    settings = {"do_sample": False, "min_new_tokens": TOKENS, "max_new_tokens": TOKENS}
    times, same = [], []
    for turn, inputs in enumerate((_sounds if speech else _texts)(name, 1 + count)):
        order = -1 if turn % 2 else 1
        runs = [timed(model.generate, **inputs, **settings) for model in models[::order]][::order]
        times.append([seconds for seconds, _ in runs])
        same.append(torch.equal(runs[0][1], runs[1][1]))
    assert not handle.dense_steps, handle
    plain, ours = np.array(times[1:]).T  # the first turn warms up
    steps = handle.sketch_steps / (1 + count)
    rates = f"{show(steps / np.median(ours))} against {show(steps / np.median(plain))} tokens/s"
    gain, target = float(np.median(plain) / np.median(ours)), TARGETS[name]
    yield Figure(case, "speed-up", gain, "×", "≥" if target else "", target, rates)
    yield tally(case, sum(same[1:]), count, what="identical")
    yield Figure(case, "`accelerate` takes", preparation, "s")
