"""Which logits a step of generation needs, as read from its settings and logits processors.

Up to the top-k cut, each known processor names a few tokens and keeps the order of all the others.
So the tokens that survive the cut are among these: the k best that no processor names, those that
rank above them, and those that a processor may raise. After the cut, nothing can tell that the
rest were never computed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from transformers.generation import GenerationMode, logits_process

Tokens = NDArray[np.int64]

SEEN = object()  # stands for the tokens of the sequence so far

KEEP_ORDER = {
    "ForcedBOSTokenLogitsProcessor",
    "ForcedEOSTokenLogitsProcessor",
    "InfNanRemoveLogitsProcessor",
    "LogitNormalization",
    "TemperatureLogitsWarper",
}
NEED_PROBABILITIES = {
    "EpsilonLogitsWarper",
    "EtaLogitsWarper",
    "MinPLogitsWarper",
    "TopHLogitsWarper",
    "TopPLogitsWarper",
    "TypicalLogitsWarper",
}


def _row(tokens: Any) -> Tokens:
    return np.asarray(tokens).astype(np.int64).reshape(1, -1)


def _last_tokens(processor: Any) -> list[int]:
    return [sequence[-1] for sequence in processor.sequence_bias]


def _ngram_ends(processor: Any) -> list[int]:
    return [end for row in processor.generated_ngrams for ends in row.values() for end in ends]


# For each of these processors: the tokens that it names, and whether it may raise them.
NAME_TOKENS: dict[str, Callable[[Any], tuple[Any, bool]]] = {
    "EncoderNoRepeatNGramLogitsProcessor": lambda p: (_ngram_ends(p), False),
    "EncoderRepetitionPenaltyLogitsProcessor": lambda p: (p.encoder_input_ids, p.penalty < 1),
    "ExponentialDecayLengthPenalty": lambda p: (p.eos_token_id, True),
    "MinLengthLogitsProcessor": lambda p: (p.eos_token_id, False),
    "MinNewTokensLengthLogitsProcessor": lambda p: (p.eos_token_id, False),
    "NoBadWordsLogitsProcessor": lambda p: (_last_tokens(p), False),
    "NoRepeatNGramLogitsProcessor": lambda p: (SEEN, False),
    "RepetitionPenaltyLogitsProcessor": lambda p: (SEEN, p.penalty < 1),
    "SequenceBiasLogitsProcessor": lambda p: (_last_tokens(p), True),
    "SuppressTokensAtBeginLogitsProcessor": lambda p: (p.begin_suppress_tokens, False),
}


class NeedsAllLogits(Exception):
    """The sketch cannot serve; the message is the reason that the handle counts."""


@dataclass
class Demand:
    """The `k` best tokens that no processor names, and all that one may raise."""

    k: int = 1
    named: list[tuple[Any, bool]] = field(default_factory=list)
    suppressed: Tokens = field(default_factory=lambda: np.empty(0, np.int64))
    spare: int = 1  # how many more to ask for; it grows when a step finds it too small

    def allowed(self, vocabulary: int) -> NDArray[np.bool_] | None:
        """A mask without the tokens that are suppressed at every step, if there are any."""
        if not len(self.suppressed):
            return None
        mask = np.ones(vocabulary, bool)
        mask[self.suppressed[(self.suppressed >= 0) & (self.suppressed < vocabulary)]] = False
        return mask

    def tokens(self, sequences: Tokens, vocabulary: int) -> tuple[NDArray[np.bool_], Tokens]:
        """A mask of the named tokens for each sequence, and those that may be raised in any."""
        mask, raised = np.zeros((len(sequences), vocabulary + 1), bool), [np.empty(0, np.int64)]
        for source, raises in self.named:
            tokens = sequences if source is SEEN else source
            known = (tokens >= 0) & (tokens < vocabulary)  # a prompt may hold an image's marks
            np.put_along_axis(mask, np.where(known, tokens, vocabulary), True, axis=1)
            if raises:
                raised.append(tokens[known])
        return mask, np.concatenate(raised)


def demand_of(config: Any, processors: list[Any]) -> Demand:
    """What each step needs, or `NeedsAllLogits`."""
    mode = config.get_generation_mode()
    if mode not in (GenerationMode.GREEDY_SEARCH, GenerationMode.SAMPLE):
        raise NeedsAllLogits(mode.value.replace("_", " "))
    if config.return_dict_in_generate and (config.output_scores or config.output_logits):
        raise NeedsAllLogits("scores or logits are returned")
    demand, cut = Demand(), False
    for processor in processors:
        name = type(processor).__name__
        if type(processor) is not getattr(logits_process, name, None):  # a namesake or a subclass
            raise NeedsAllLogits(f"unknown logits processor {name}")
        if name == "TopKLogitsWarper":
            if not cut and processor.filter_value == -math.inf:
                demand.k, cut = processor.top_k, True
            elif not cut:
                raise NeedsAllLogits("top-k with a finite filter value")
        elif name in NEED_PROBABILITIES:
            if not cut:
                raise NeedsAllLogits(f"{name} with no top-k before it")
        elif name == "SuppressTokensLogitsProcessor":
            if not cut:  # after it, they have already taken places among the k
                demand.suppressed = np.append(demand.suppressed, _row(processor.suppress_tokens))
        elif name in NAME_TOKENS:
            tokens, raises = NAME_TOKENS[name](processor)
            demand.named.append((tokens if tokens is SEEN else _row(tokens), raises))
        elif name not in KEEP_ORDER:
            raise NeedsAllLogits(f"unknown logits processor {name}")
    if config.do_sample and not cut:
        raise NeedsAllLogits("sampling without top-k")
    return demand
