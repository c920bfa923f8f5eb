"""``.safetensors`` files, and the Hugging Face checkpoints that are made of them.

The safetensors library gives no offsets to map, and no bfloat16 without torch.
"""

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._numbers import BFLOAT16
from ..request import Request, Shape, choose
from ..tiles import Source
from .common import Layout, array_source, damage, map_file, require_content

_HEADER_BYTES = 100_000_000  # the format's own limit
_TYPES: dict[str, Any] = {
    "BOOL": "?",
    "BF16": BFLOAT16,
    "C64": "<c8",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{sign}{8 * size}": f"<{sign.lower()}{size}" for sign in "IU" for size in (1, 2, 4, 8)},
}
_HEAD = re.compile(r"(.*\.)?(lm_head|embed_out|proj_out|decoder)(\.decoder)?\.weight")
_EMBEDDING = re.compile(
    r"(.*\.)?(embed_tokens|wte|word_embeddings|embed_in|shared|tok_embeddings|embeddings)\.weight"
)
_SCALES = re.compile(r"(?i)scale|absmax|zero_?point|zeros|quant_|\bscb\b|g_idx")
_CODES = re.compile(r"qweight|weight[._]+(packed|data|blocks)|W_q")


class _Tensor(NamedTuple):
    path: str
    name: str  # of its file
    code: str
    shape: Shape
    start: int  # of the file's data
    span: range

    def source(self) -> Source:
        name, code, span = self.name, self.code, self.span
        if code.startswith(("F4", "F6_", "F8_")):
            raise TypeError(f"{name} holds numbers of type {code}; save them as BF16, F16 or F32")
        if code not in _TYPES:
            raise ValueError(f"{name} is damaged: its header gives the type {code!r}")
        layout = Layout(self.shape, np.dtype(_TYPES[code]), self.start + span.start)
        data = map_file(self.path)
        if span.start < 0 or span.stop - span.start != layout.check(len(data), name).nbytes:
            raise ValueError(
                f"{name} is damaged: bytes {span.start} to {span.stop} are no {code} of shape "
                f"{self.shape}"
            )
        return array_source(layout.within(data, name), name, direct=True)


def _header(path: str, name: str) -> tuple[dict[str, _Tensor], dict[str, Any]]:
    """The tensors and the metadata."""
    require_content(map_file(path)[:64].tobytes(), name)
    with open(path, "rb") as file, damage(name, "safetensors file"):
        length, size = int.from_bytes(file.read(8), "little"), os.fstat(file.fileno()).st_size
        if length > min(size - 8, _HEADER_BYTES):
            raise ValueError(f"its header claims {length} of its {size} bytes")
        entries = json.loads(file.read(length))
        metadata = dict(entries.pop("__metadata__", None) or {})
        tensors = {}
        for key, entry in entries.items():
            shape, (start, stop) = tuple(entry["shape"]), entry["data_offsets"]
            if not all(type(length) is int for length in shape):
                raise ValueError(f"its header gives the shape {shape}")
            tensors[key] = _Tensor(
                path, name, str(entry["dtype"]), shape, 8 + length, range(start, stop)
            )
        end = 8 + length + max((tensor.span.stop for tensor in tensors.values()), default=0)
        if end < size:
            raise ValueError(f"{size - end} bytes are left over after its arrays")
    return tensors, metadata


def open_safetensors(request: Request) -> Source:
    return _pick(request, *_header(request.path, request.name))


def open_checkpoint(request: Request) -> Source:
    """From its folder or its index. Only the shard that holds the key has to be there."""
    path, name = Path(request.path), Path(request.name)
    if path.is_dir():
        indexes = sorted(path.glob("*.safetensors.index*.json"), key=lambda each: len(each.name))
        if len(indexes) > 1:
            raise _several(request, indexes)
        if not indexes:
            return _from_files(request, name, sorted(path.glob("*.safetensors")))
        path, name = indexes[0], name / indexes[0].name
    require_content(path.read_bytes(), str(name))
    with damage(str(name), "checkpoint index"):
        shards = json.loads(path.read_bytes())["weight_map"]
        files = {key: path.with_name(shard) for key, shard in shards.items()}
    if any(file.suffix != ".safetensors" for file in files.values()):
        raise ValueError(
            f"{name} lists PyTorch pickles, which are not read; "
            "save the model again with save_pretrained, as safetensors"
        )
    wanted = [files[request.key]] if request.key in files else sorted(set(files.values()))
    if missing := [file.name for file in wanted if not file.exists()]:
        raise ValueError(f"{name} is incomplete: the shard {missing[0]} is missing")
    return _from_files(request, name.parent, wanted, files)


def _several(request: Request, files: list[Path]) -> ValueError:
    return ValueError(
        f"{request.name} holds more than one checkpoint; "
        f"name one, such as {files[0].name} or {files[1].name}"
    )


def _from_files(
    request: Request, folder: Path, files: list[Path], keys: Iterable[str] = ()
) -> Source:
    tensors: dict[str, _Tensor] = {}
    metadata: dict[str, Any] = {}
    for file in files:
        found, notes = _header(str(file), str(folder / file.name))
        if twice := [key for key in found if key in tensors and request.key in (key, None)]:
            raise _several(request, [Path(tensors[twice[0]].path), file])
        tensors |= found
        metadata |= notes
    return _pick(request, tensors, metadata, keys)


def _pick(
    request: Request,
    tensors: dict[str, _Tensor],
    metadata: dict[str, Any],
    keys: Iterable[str] = (),
) -> Source:
    """`keys` are those of the whole checkpoint, if `tensors` holds only some."""
    key, keys = request.key, [*tensors, *keys]
    if key is not None and key not in tensors and key.endswith("weight"):
        stem = key.removesuffix("weight")
        for each in keys:
            if each.startswith(stem) and _CODES.fullmatch(each[len(stem) :]):
                raise _quantised(key, request.name, f"it is saved as {each!r}")
    if key is not None and key not in tensors and (twin := _twin(request, tensors, metadata)):
        raise ValueError(
            f"{request.name} has no array {key!r}: it seems to be tied to {twin!r} "
            f"({'×'.join(map(str, tensors[twin].shape))}), and saved only there; use that key"
        )
    shapes = {key: tensor.shape for key, tensor in tensors.items()}
    key = choose(shapes, key, request.name)
    if tensors[key].code.startswith(("I", "U", "F8_", "F6_", "F4")):
        require_unquantised(key, keys, request.name)
        announced = [word for word in [*_config(request), *metadata] if "quantiz" in word.lower()]
        if announced and "weight" in key:
            raise _quantised(key, request.name, f"its settings name {announced[0]!r}")
    return tensors[key].source()


def require_unquantised(key: str, keys: Iterable[str], name: str) -> None:
    """Refuse an array of integers that has scales beside it, for then they are only codes."""
    layer = re.sub(r"(^|(?<=\.))[^.]*$", "", key, count=1)
    for each in keys:
        rest = each[len(key) :].lstrip(".") if each.startswith(key) else each[len(layer) :]
        beside = each.startswith(key) or (each.startswith(layer) and "." not in rest)
        if (
            beside
            and each != key
            and _SCALES.search(rest)
            and not _SCALES.search(key[len(layer) :])
        ):
            raise _quantised(key, name, f"{each!r} stands beside it")


def _quantised(key: str, name: str, sign: str) -> ValueError:
    return ValueError(
        f"{key!r} in {name} is quantised ({sign}), and its codes are not the weights without their "
        "scales; dequantise the model and save it again, or use its original checkpoint"
    )


def _config(request: Request) -> dict[str, Any]:
    path = Path(request.path)
    with suppress(OSError, ValueError, TypeError, RecursionError):
        folder = path if path.is_dir() else path.parent
        settings = dict(json.loads((folder / "config.json").read_bytes()))
        return {name: value for name, value in settings.items() if value is not None}
    return {}


def _twin(request: Request, tensors: dict[str, _Tensor], metadata: dict[str, Any]) -> str | None:
    """The key that holds the weights of the one asked for."""
    key = str(request.key)
    if (named := str(metadata.get(key))) in tensors:  # safetensors notes what it leaves out
        return named
    if not _HEAD.fullmatch(key) or any(map(_HEAD.fullmatch, tensors)):
        return None
    if _config(request).get("tie_word_embeddings") is False:
        return None
    return min(filter(_EMBEDDING.fullmatch, tensors), key=len, default=None)
