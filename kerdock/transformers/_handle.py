"""Ties a `Head` into one model's `generate`, and counts its steps.

Four methods are wrapped, on the instances. `generate` opens a `_Call`, which belongs to its thread.
`_get_logits_processor` shows what the steps will need. `prepare_inputs_for_generation` announces a
step, and the output layer's `forward` serves it. A forward pass that was not announced, say from a
stopping criterion or another thread, gets the original layer.
"""

import inspect
import operator
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import update_wrapper
from typing import Any

import torch
from transformers import GenerationMixin

from ._demand import Demand, NeedsAllLogits, Tokens, demand_of
from ._head import Head


@dataclass
class _Call:
    """One call of `generate`. Whisper's runs the decoding loop several times."""

    obstacle: str | None
    plan: Demand | str | None = None  # of the current loop: its demand, or why it has none
    checked: bool = False
    sequences: Tokens | None = None  # of a step that has been announced


class _Wrapper:
    """Stands in for a method of one object. A copy or pickle of that gets the original back."""

    def __init__(self, handle: "Handle", owner: Any, name: str, around: Callable[..., Any]) -> None:
        self.handle, self._owner, self._name = handle, owner, name
        self.around: Callable[..., Any] | None = around
        self.original, self._was_own = getattr(owner, name), name in vars(owner)
        update_wrapper(self, self.original, updated=())  # transformers inspects the signatures
        setattr(owner, name, self)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.around is None or torch.compiler.is_compiling():
            return self.original(*args, **kwargs)
        return self.around(self.original, *args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, ((self.original,), 0)

    def remove(self) -> None:
        """If someone has wrapped this in turn, it stays, and only passes calls on."""
        self.around = None
        if vars(self._owner).get(self._name) is self:
            delattr(self._owner, self._name)
            if self._was_own:
                setattr(self._owner, self._name, self.original)


class Handle:
    """What `accelerate` returns. Leaving a `with` block calls `remove`.

    Attributes
    ----------
    sketch_steps : how many steps of generation used the sketch; a batch's step counts once
    dense_steps : how many used the original layer
    reasons : a `Counter` of those, by the reason
    """

    __module__ = "kerdock.transformers"

    def __init__(self, model: Any, head: Head) -> None:
        if isinstance(earlier := model._get_logits_processor, _Wrapper):
            earlier.handle.remove()
        self.sketch_steps = 0
        self.reasons: Counter[str] = Counter()
        self._head: Head | None = head
        self._local, self._lock = threading.local(), threading.Lock()
        # A repository's own `generate` is set on the instance, and is no method.
        self._usual_loop = type(model)._sample is GenerationMixin._sample and inspect.ismethod(
            inspect.unwrap(model.generate, stop=inspect.ismethod)
        )
        self._wrappers = [
            _Wrapper(self, model, "generate", self._generate),
            _Wrapper(self, model, "_get_logits_processor", self._plan),
            _Wrapper(self, model, "prepare_inputs_for_generation", self._announce),
            _Wrapper(self, head.layer, "forward", self._serve),
        ]

    @property
    def dense_steps(self) -> int:
        with self._lock:
            return self.reasons.total()

    def remove(self) -> None:
        """Put the model back as it was, and let go of the sketch. The counts remain."""
        for wrapper in self._wrappers:
            wrapper.remove()
        self._wrappers, self._head = [], None

    def __enter__(self) -> "Handle":
        return self

    def __exit__(self, *error: object) -> None:
        self.remove()

    def __repr__(self) -> str:
        return (
            f"<kerdock handle: {self.sketch_steps} steps used the sketch, "
            f"and {self.dense_steps} did not: {dict(self.reasons)}>"
        )

    @property
    def _call(self) -> _Call | None:
        return getattr(self._local, "call", None)

    def _count(self, reason: str | None) -> None:
        with self._lock:
            if reason is None:
                self.sketch_steps += 1
            else:
                self.reasons[reason] += 1

    def _generate(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        given = dict(zip(inspect.signature(original).parameters, args, strict=False)) | kwargs
        obstacle = None
        if given.get("assistant_model") is not None:
            obstacle = "assisted generation"
        elif given.get("custom_generate") is not None or not self._usual_loop:
            obstacle = "a custom decoding loop"
        outer, self._local.call = self._call, _Call(obstacle)
        try:
            return original(*args, **kwargs)
        finally:
            self._local.call = outer

    def _plan(self, original: Any, /, generation_config: Any, *args: Any, **kwargs: Any) -> Any:
        processors = original(generation_config, *args, **kwargs)
        call, head = self._call, self._head
        if call and head:
            call.sequences = None
            try:
                call.plan = call.obstacle or demand_of(generation_config, processors)
                if isinstance(call.plan, Demand) and not call.checked:
                    head.require_unchanged()
                    call.checked = True
            except NeedsAllLogits as reason:
                call.plan = str(reason)
        return processors

    def _announce(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        inputs, call = original(*args, **kwargs), self._call
        if call and isinstance(call.plan, str):
            self._count(call.plan)
        elif call and call.plan and args:
            call.sequences = args[0].numpy()
        return inputs

    def _serve(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        call, head = self._call, self._head
        if call and head and call.sequences is not None and isinstance(call.plan, Demand):
            sequences, call.sequences = call.sequences, None
            try:
                logits = head.logits(args[0], sequences, call.plan)
            except NeedsAllLogits as reason:
                self._count(str(reason))
            else:
                self._count(None)
                return logits
        return original(*args, **kwargs)
