"""A model's output layer with its sketch: computes the logits that a step can choose from."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

import kerdock

from .._numbers import as_array, kept_alive
from ._demand import Demand, NeedsAllLogits, Tokens
from ._trials import refusal, resolution, response_curve, sample_states

FLOATS = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
ROUNDINGS = 3  # the layer, a scale and a cap may each round two logits closer, or into a tie
CHECK_ROWS = 2048


def _checked_layer(model: Any) -> Any:
    devices = {str(each.device) for each in model.parameters()} - {"cpu"}
    if devices:
        raise ValueError(
            f"the model has weights on {', '.join(sorted(devices))}, and kerdock runs on the CPU "
            'only; load it there, or call model.to("cpu")'
        )
    layer = model.get_output_embeddings()
    if layer is None:
        raise refusal(model, "it has no output layer over a vocabulary")
    if not _is_plain(layer):
        weight = getattr(layer, "weight", None)
        advice = ""
        if type(layer).__module__.startswith("peft."):
            advice = "; pass the result of the PEFT model's merge_and_unload()"
        raise refusal(
            model,
            "the output layer must be a torch.nn.Linear of 16-, 32- or 64-bit floats, not a "
            f"quantised or adapted one: it is a {type(layer).__module__}.{type(layer).__name__} "
            f"with weights of {getattr(weight, 'dtype', 'another kind')}{advice}",
        )
    return layer


def _is_plain(layer: Any) -> bool:
    forward = getattr(layer.forward, "original", layer.forward)  # behind our own wrapper
    return (
        getattr(forward, "__func__", None) is torch.nn.Linear.forward
        and type(layer.weight) in (torch.nn.Parameter, torch.Tensor)
        and layer.weight.dtype in FLOATS
    )


def _uncompiled(forward: Any) -> Any:
    while hasattr(forward, "_torchdynamo_orig_callable"):
        forward = forward._torchdynamo_orig_callable
    return forward


def _rows_of(weight: Any) -> NDArray[Any]:
    return kept_alive(as_array(weight.contiguous(), "the output layer"), "the output layer")


class Head:
    """The sketch only ranks tokens. Their logits come from the model's own weights, by torch."""

    def __init__(self, model: Any, path: str | os.PathLike[str] | None, queries: Any) -> None:
        self._model, self.layer = model, _checked_layer(model)
        weight = self.layer.weight.detach()
        self._form = weight.shape, weight.dtype, weight.device
        noise = np.random.default_rng(0).standard_normal(weight.shape[1])
        self._test_vector = torch.from_numpy(noise).to(weight)
        self._marks = self._current_marks()
        self._curve = response_curve(model, self.layer, self._late_bias())
        self._tie = ROUNDINGS * resolution(weight.dtype)
        self._forward = _uncompiled(model.forward)
        # The logits pass through these on their way out of the model.
        self._enclosing = [each for each in model.modules() if self.layer in each.modules()]
        rows = _rows_of(weight)
        if path is not None and self._is_stored(Path(path)):
            self._sketch: kerdock.Sketch = kerdock.open(path)
        else:
            self._sketch = kerdock.build(
                rows,
                path,
                bias=self._bias(),
                queries=sample_states(model, self.layer) if queries is None else queries,
                copy=path is not None,
                workers=torch.get_num_threads(),
                overwrite=True,
            )
        self._read_from(rows)  # so a store's own rows stay on the disk

    def _read_from(self, rows: NDArray[Any]) -> None:
        sketch = self._sketch._with_rows(rows)
        sketch._warned_of_dense = True  # that advice is not for our caller
        self._sketch, self._address = sketch, self.layer.weight.data_ptr()

    def _late_bias(self) -> Any:
        """BART and its kin add this after the layer."""
        return getattr(self._model, "final_logits_bias", None)

    def _bias(self) -> NDArray[np.float64] | None:
        parts = [part for part in (self.layer.bias, self._late_bias()) if part is not None]
        terms = [part.detach().double().numpy().ravel() for part in parts]
        return np.sum(terms, axis=0) if terms else None

    def _current_marks(self) -> NDArray[np.float64]:
        """One product with a random vector, and the bias: a change to any row shows in them."""
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            products = torch.nn.functional.linear(self._test_vector, self.layer.weight)
        bias = self._bias()
        return np.stack([products.double().numpy(), *([] if bias is None else [bias])])

    def _is_stored(self, path: Path) -> bool:
        """Whether the store has these weights. It is closed again, to unmap the rows it read."""
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            return False
        weight, x = self.layer.weight.detach(), self._test_vector.double()
        with kerdock.open(path) as sketch:
            if sketch.shape != weight.shape:
                raise ValueError(
                    f"{path} holds a sketch of shape {sketch.shape}, and the output layer has "
                    f"{tuple(weight.shape)}; give another path, or delete that one"
                )
            stored = sketch.topk(x.numpy(), len(weight)).toarray()
        products = torch.cat([rows.double() @ x for rows in weight.split(CHECK_ROWS)]).numpy()
        bias = self._bias()
        return _agree(stored, products if bias is None else products + bias, torch.float32)

    def require_unchanged(self) -> None:
        """Reads every weight, since torch keeps no record of a write through `.data`.

        If the same weights have moved, the sketch follows them, and lets go of their old memory.
        """
        if _uncompiled(self._model.forward) != self._forward:
            raise NeedsAllLogits("the model's forward has been replaced")
        layer = self._model.get_output_embeddings()
        if layer is self.layer and _is_plain(layer):
            weight = layer.weight
            if (weight.shape, weight.dtype, weight.device) == self._form:
                marks = self._current_marks()
                if marks.shape == self._marks.shape and all(
                    _agree(*pair, weight.dtype) for pair in zip(marks, self._marks, strict=True)
                ):
                    if weight.data_ptr() != self._address:
                        self._read_from(_rows_of(weight))
                    return
        raise NeedsAllLogits("the output layer has changed")

    def logits(self, states: Any, sequences: Tokens, demand: Demand) -> Any:
        """The layer's output at the last position, with −∞ for tokens that cannot be chosen."""
        layer, last = self.layer, states[:, -1:]
        if torch.is_autocast_enabled("cpu"):
            raise NeedsAllLogits("autocast")
        global_hooks = torch.nn.modules.module._global_forward_hooks
        if global_hooks or any(each._forward_hooks for each in self._enclosing):
            raise NeedsAllLogits("a forward hook sees the logits")
        if len(last) != len(sequences):
            raise NeedsAllLogits("the model runs several rows for each sequence")
        vocabulary = len(layer.weight)
        named, raised = demand.tokens(sequences, vocabulary)
        best = self._best(last[:, 0].detach().double().numpy(), named, demand)
        tokens = torch.from_numpy(np.unique(np.concatenate([raised, *best])))
        bias = None if layer.bias is None else layer.bias[tokens]
        values = torch.nn.functional.linear(last, layer.weight.index_select(0, tokens), bias)
        return last.new_full((len(last), 1, vocabulary), -math.inf).index_copy_(2, tokens, values)

    def _best(self, x: NDArray[Any], named: NDArray[np.bool_], demand: Demand) -> list[Tokens]:
        """For each row of x, its best tokens down to one that is clearly out of the running."""
        best, where = [], demand.allowed(self._sketch.shape[0])
        while len(x):
            count, workers = demand.k + demand.spare, min(len(x), torch.get_num_threads())
            try:
                batch = list(self._sketch.topk(x, count, by="value", where=where, workers=workers))
            except ValueError:
                raise NeedsAllLogits("logits that are not finite") from None
            pairs = zip(batch, named, strict=True)
            done = np.array([len(h) < count or self._suffice(h, row, demand.k) for h, row in pairs])
            best += [hits.indices for hits, enough in zip(batch, done, strict=True) if enough]
            if done.all():
                break
            x, named, demand.spare = x[~done], named[~done], 3 * demand.spare
        return best

    def _suffice(self, hits: kerdock.Hits, named: NDArray[np.bool_], k: int) -> bool:
        """Top-k keeps every token that ties with the k-th, and greedy takes the first of a tie."""
        plain = hits.values[~named[hits.indices]]
        if len(plain) < k:
            return False
        kth, lowest = np.interp([plain[k - 1], hits.values[-1]], *self._curve)
        return bool(kth - lowest > self._tie * abs(kth))


def _agree(a: NDArray[Any], b: NDArray[Any], dtype: Any) -> bool:
    """Up to the order of additions in float32, and a last rounding to `dtype`."""
    return bool(np.allclose(a, b, rtol=resolution(dtype), atol=1e-5 * float(np.mean(abs(b)))))
