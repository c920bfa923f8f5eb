"""Runs a model on made-up prompts, to learn what its output layer gets and what follows it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from transformers import GenerationConfig, GenerationMixin
from transformers.modeling_outputs import BaseModelOutput

SEQUENCES, STEPS = 16, 24
LEAST_STEPS, SECONDS = 4, 4.0  # a slow model stops early: most of the gain needs few samples
PROBE_POINTS, PROBE_REACH = 2**14, 1e4


@contextmanager
def _borrowed(model: Any) -> Iterator[None]:
    """Without dropout, the user's generation settings or the user's random numbers."""
    settings, modes = model.generation_config, [(each, each.training) for each in model.modules()]
    try:
        model.generation_config = GenerationConfig()
        model.eval()
        with torch.random.fork_rng(devices=[]), torch.autocast("cpu", enabled=False):
            torch.default_generator.manual_seed(0)
            yield
    finally:
        model.generation_config = settings
        for module, training in modes:
            module.training = training


def _write(model: Any, sequences: int, steps: int) -> None:
    """Sample some text, from prompts of one random token."""

    def out_of_time(tokens: Any, scores: Any) -> Any:
        return torch.tensor(tokens.shape[1] > LEAST_STEPS and time.monotonic() > deadline)

    deadline = time.monotonic() + SECONDS
    config, start = model.config, model.generation_config.decoder_start_token_id
    vocabulary = min(len(model.get_output_embeddings().weight), config.get_text_config().vocab_size)
    with _borrowed(model):
        tokens = torch.randint(vocabulary, (sequences, 1))
        inputs = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens)}
        if config.is_encoder_decoder:
            if model.main_input_name != "input_ids":  # noise stands in for sounds and images
                width = model.get_encoder().config.hidden_size
                states = torch.randn(sequences, 4, width, dtype=model.dtype)
                inputs = {"encoder_outputs": BaseModelOutput(last_hidden_state=states)}
            inputs["decoder_start_token_id"] = start if isinstance(start, int) else 0
        GenerationMixin.generate(
            model, **inputs, do_sample=True, max_new_tokens=steps, stopping_criteria=[out_of_time]
        )


def sample_states(model: Any, layer: Any) -> Any:
    """Inputs of the output layer, as rows."""
    states = []
    positions = getattr(model.config.get_text_config(), "max_position_embeddings", None) or 0
    with layer.register_forward_pre_hook(lambda _, inputs: states.append(inputs[0][:, -1].float())):
        _write(model, SEQUENCES, min(STEPS, positions - 1) if positions > 1 else STEPS)
    return torch.cat(states)


def response_curve(
    model: Any, layer: Any, late_bias: Any
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Points of the function that turns the layer's output, plus `late_bias`, into a logit.

    Models scale or cap it in their own code. So the layer's output is replaced by known numbers,
    to see that one function serves every token, and that it never falls.
    """
    vocabulary, dtype = len(layer.weight), layer.weight.dtype
    count = -(-PROBE_POINTS // vocabulary) * vocabulary
    ramp = np.sinh(np.linspace(-1, 1, count) * np.arcsinh(PROBE_REACH))
    levels = np.repeat([-np.inf, 0, 1], vocabulary)
    given = np.concatenate([levels, np.random.default_rng(0).permutation(ramp)])
    probe = torch.from_numpy(given).to(dtype).reshape(1, -1, vocabulary)
    calls, logits = [], []

    def replace(_: Any, inputs: Any, output: Any) -> Any:
        calls.append(output.ndim)
        return probe.clone()

    with (
        layer.register_forward_hook(replace),
        model.register_forward_hook(lambda _, __, out: logits.append(out.logits), prepend=True),
    ):
        _write(model, 1, 1)
    if calls == [3] and logits[0].shape == probe.shape:
        sums = probe if late_bias is None else probe + late_bias
        x, y = (each.detach().double().numpy().ravel() for each in (sums, logits[0]))
        order = np.argsort(x)
        x, y = x[order], y[order].clip(-1e300, 1e300)
        rise, rounding = np.diff(y), 2 * resolution(dtype) * abs(y[1:])
        if np.where(x[1:] == x[:-1], abs(rise) <= rounding, rise >= -rounding).all():
            return x[vocabulary:], y[vocabulary:]
    raise ValueError(
        f"{type(model).__name__} does more to the result of its output layer than to shift, scale "
        "or cap it, so a sketch of that layer cannot rank its tokens"
    )


def resolution(dtype: Any) -> float:
    """The relative spacing of logits, which `generate` compares in float32 at best."""
    return float(max(torch.finfo(dtype).eps, torch.finfo(torch.float32).eps))
