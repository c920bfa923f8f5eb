"""Models of one small layer and random weights, one for each kind of output layer."""

import torch
import transformers

VOCABULARY, WIDTH, EOS = 1500, 32, 2

COMMON = {
    "vocab_size": VOCABULARY,
    "bos_token_id": 1,
    "eos_token_id": EOS,
    "pad_token_id": 0,
    "initializer_range": 0.3,  # logits far enough apart for the settings to matter
}
DECODER = {
    "hidden_size": WIDTH,
    "intermediate_size": 64,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "num_key_value_heads": 2,
}
BOTH_HALVES = {
    "d_model": WIDTH,
    "decoder_start_token_id": 1,
    "init_std": 0.3,
    **{
        f"{half}_{size}": value
        for half in ("encoder", "decoder")
        for size, value in {"layers": 1, "attention_heads": 2, "ffn_dim": 64}.items()
    },
}
GEMMA = {**DECODER, "head_dim": 16, "tie_word_embeddings": False}
T5 = {"d_model": WIDTH, "d_kv": 16, "d_ff": 64, "num_layers": 1, "decoder_start_token_id": 0}
WHISPER = {
    "num_mel_bins": 8,
    "max_source_positions": 10,
    "suppress_tokens": list(range(100, 700)),
    "begin_suppress_tokens": [EOS, 5],
}
KINDS = {
    "tied": ("GPT2LMHeadModel", {"n_embd": WIDTH, "n_layer": 1, "n_head": 2}),
    "untied": ("LlamaForCausalLM", DECODER),
    "biased": ("PhiForCausalLM", DECODER),
    "scaled": ("CohereForCausalLM", {**DECODER, "logit_scale": 0.3}),
    "capped": ("Gemma2ForCausalLM", {**GEMMA, "final_logit_softcapping": 4.0}),
    "saturated": ("Gemma2ForCausalLM", {**GEMMA, "final_logit_softcapping": 0.3}),
    "t5": ("T5ForConditionalGeneration", T5),
    "late bias": ("BartForConditionalGeneration", BOTH_HALVES),
    "whisper": ("WhisperForConditionalGeneration", BOTH_HALVES | WHISPER),
}


def tiny(kind="tied", seed=0, **changes):
    name, options = KINDS[kind]
    model_class = getattr(transformers, name)
    torch.manual_seed(seed)
    model = model_class(model_class.config_class(**COMMON | options | changes)).eval()
    for bias in model.get_output_embeddings().bias, getattr(model, "final_logits_bias", None):
        if bias is not None:
            bias.data.normal_(0, 2)
    return model


def prompts(model, count=3):
    """A batch whose first prompt is padded on the left."""
    generator = torch.Generator().manual_seed(1)
    if model.main_input_name == "input_features":
        return {"input_features": torch.randn(count, 8, 20, generator=generator).to(model.dtype)}
    tokens = torch.randint(3, VOCABULARY, (count, 6), generator=generator)
    tokens[0, :2] = 0
    return {"input_ids": tokens, "attention_mask": (tokens > 0).long()}


def generate(model, count=3, **settings):
    torch.manual_seed(7)
    return model.generate(**prompts(model, count), **{"max_new_tokens": 12} | settings)
