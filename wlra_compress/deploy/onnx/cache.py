"""The files of a model of transformers that generates with a key-value cache, in Optimum's names.

A causal model is one file, which starts from a past of length 0. An encoder-decoder is three: the
encoder, the decoder's first step, which also makes the cache of the encoder's states, and the rest.
"""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.change import relative_change
from wlra_compress.deploy.onnx.limits import Axis
from wlra_compress.deploy.onnx.nan import NanRoutes
from wlra_compress.deploy.onnx.parts import ExportedPass, Named
from wlra_compress.errors import Error, wrap_errors

_PAST, _PRESENT = "past_key_values", "present"
_LEAST_EXAMPLES, _MOST_EXAMPLES, _LEAST_TOKENS, _MOST_TOKENS = 2, 8, 5, 64
_SAME = 1e-3


def generates(model: Any) -> bool:
    return hasattr(model, "can_generate") and model.can_generate()


@dataclass
class _Cached(ExportedPass):
    """A pass with a cache. Its model's inputs and outputs have the names that the file uses."""

    others: list[Named] = field(default_factory=list)
    """Inputs of the other sizes that generating comes to. The last is that of most calls."""
    whole: Named | None = None
    """Inputs with an empty cache, to judge operators on: a first token has huge activations."""

    def pick(self, output: Any) -> Named:
        return output

    @cached_property
    def nan_routes(self) -> NanRoutes:
        """The user gives token ids, and all floats come from the files themselves."""
        return NanRoutes([], complete=True)

    def free_axes(self) -> list[list[int]]:
        return [[0, 2 if name.startswith(_PAST) else 1] for name in self.inputs]

    def axis_names(self) -> dict[Axis, str]:
        names = {}
        for name in (*self.inputs, *self.outputs):
            length = "past_sequence_length" if name.startswith(_PAST) else "sequence_length"
            if name.startswith(_PRESENT) or (name == "attention_mask" and not self.prefix):
                length = "past_sequence_length + sequence_length"
            names[name, 0] = "batch_size"
            axis = 2 if name.startswith((_PAST, _PRESENT)) else 1
            names[name, axis] = "encoder_sequence_length" if "encoder" in name else length
        return names

    def judged_inputs(self) -> Named:
        return self.whole or self.inputs

    def timed_inputs(self) -> Named:
        return self.others[-1]

    def trials(self, *_: Any) -> Iterator[tuple[Named, Named]]:
        return ((inputs, self.expected(inputs)) for inputs in (self.inputs, *self.others))

    def wrong_at_one(self, *_: Any) -> list[Axis]:
        """A size of 1 is among the trials, and must work."""
        return []


class _Decoder(nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model
        # transformers is renaming this argument.
        renamed = "cache" in inspect.signature(model.forward).parameters
        self._cache_name = "cache" if renamed else _PAST

    def forward(self, **inputs: Tensor) -> Named:
        given = {name: tensor for name, tensor in inputs.items() if not name.startswith(_PAST)}
        cache = _cache(inputs, "")
        logits = self.model(**given, **{self._cache_name: cache}, use_cache=True).logits
        return {"logits": logits} | _present(cache, "")


class _Encoder(_Decoder):
    def forward(self, **inputs: Tensor) -> Named:
        return {"last_hidden_state": self.model.get_encoder()(**inputs)[0]}


class _CrossDecoder(_Decoder):
    def __init__(self, model: Any, width: int) -> None:
        super().__init__(model)
        self._width = width

    def forward(self, **inputs: Tensor) -> Named:
        from transformers import EncoderDecoderCache

        decoder_past, cross = _cache(inputs, "decoder."), _cache(inputs, "encoder.")
        mask, states = inputs["encoder_attention_mask"], inputs.get("encoder_hidden_states")
        # Once their keys and values are cached, only the shape of the states is read.
        shaped = torch.zeros(*mask.shape, self._width) if states is None else states
        logits = self.model(
            decoder_input_ids=inputs["input_ids"],
            attention_mask=mask,
            encoder_outputs=(shaped,),
            use_cache=True,
            **{self._cache_name: EncoderDecoderCache(decoder_past, cross)},
        ).logits
        present = _present(decoder_past, "decoder.") | (
            {} if states is None else _present(cross, "encoder.")
        )
        by_layer = sorted(present.items(), key=lambda item: int(item[0].split(".")[1]))
        return {"logits": logits} | dict(by_layer)


def cached_parts(model: Any, batch: Batch) -> list[ExportedPass]:
    """List the files, from a few of the tokens in `batch`. The last is the one that generates."""
    ids = batch.named.get("input_ids", batch.inputs)
    if not generates(model) or batch.forward or ids is None or ids.is_floating_point():
        raise Error(
            "`cache` is for a model of transformers that generates text from token ids, with no "
            "forward of your own. Leave it out."
        )
    mask = batch.named.get("attention_mask", torch.ones_like(ids))
    # Padding may be on either side.
    kept = mask.long().argsort(dim=1, descending=True, stable=True)[:, :_MOST_TOKENS]
    count = min(max(len(ids), _LEAST_EXAMPLES), _MOST_EXAMPLES)
    copies = _LEAST_EXAMPLES, -(-_LEAST_TOKENS // ids.shape[1])
    ids, mask = (t.long().gather(1, kept).repeat(copies)[:count] for t in (ids, mask))
    problem = f"{type(model).__name__} does not run from a plain cache of keys and values"
    with wrap_errors(problem, "Leave `cache` out."):
        build = _encoder_decoder if model.config.is_encoder_decoder else _causal
        parts, whole = build(model, ids, mask)
        stepped = parts[-1].expected(parts[-1].timed_inputs())["logits"]
        if not relative_change(stepped[:, -1], whole[:, -1]) <= _SAME:
            raise ValueError("its logits differ from those of a whole pass")
    return parts


def _causal(model: Any, ids: Tensor, mask: Tensor) -> tuple[list[ExportedPass], Tensor]:
    """Return the one file, and the logits of a pass without a cache."""
    ids, mask = ids[:, : max(_LEAST_TOKENS, int(mask.sum(1).min()))], torch.ones_like(mask)
    decoder, length = _Decoder(model), ids.shape[1]
    placed = "position_ids" in inspect.signature(model.forward).parameters
    # The last example is padded on the left, as in a batch of prompts.
    mask[-1, 0] = 0
    positions = (mask.cumsum(1) - 1).clamp(min=0)

    def tokens(start: int, end: int) -> Named:
        inputs = {"input_ids": ids[:, start:end], "attention_mask": mask[:, :end]}
        return inputs | ({"position_ids": positions[:, start:end]} if placed else {})

    def step(start: int, end: int) -> Named:
        past = {name: tensor[:, :, :start] for name, tensor in cache.items()}
        return _contiguous(tokens(start, end) | past)

    cache = _as_past(decoder(**tokens(0, length)))
    if not cache:
        raise ValueError("it fills none")
    others = [_first(step(0, 1)), prompt := step(0, length), step(length - 1, length)]
    part = _Cached(decoder, Batch((), step(2, length)), rows=1, others=others, whole=prompt)
    return [part], model(**tokens(0, length), use_cache=False).logits


def _encoder_decoder(model: Any, ids: Tensor, mask: Tensor) -> tuple[list[ExportedPass], Tensor]:
    """The decoder is fed the text itself, one token shorter so that the two lengths stay apart."""
    source = _contiguous({"input_ids": ids, "attention_mask": mask})
    states = (encoder := _Encoder(model))(**source)["last_hidden_state"]
    decoder, target = _CrossDecoder(model, states.shape[-1]), ids[:, :-1].clone()
    target[:, 0] = model.generation_config.decoder_start_token_id or 0

    def first(end: int) -> Named:
        inputs = {"encoder_attention_mask": mask, "input_ids": target[:, :end]}
        return _contiguous(inputs | {"encoder_hidden_states": states})

    def step(start: int, end: int) -> Named:
        past = {n: t if ".encoder." in n else t[:, :, :start] for n, t in cache.items()}
        inputs = {"encoder_attention_mask": mask, "input_ids": target[:, start:end]}
        return _contiguous(inputs | past)

    cache = _as_past(decoder(**first(length := target.shape[1])))
    shorter = _contiguous({name: tensor[:1, :-1] for name, tensor in source.items()})
    later = [_first(step(1, 2)), step(length - 1, length)]
    parts: list[ExportedPass] = [
        _Cached(encoder, Batch((), source), "encoder_", None, [shorter, source]),
        _Cached(decoder, Batch((), first(length)), "decoder_", None, [_first(first(1)), first(1)]),
        _Cached(decoder, Batch((), step(2, length)), "decoder_with_past_", 1, later),
    ]
    return parts, model(**source, decoder_input_ids=target, use_cache=False).logits


def _cache(inputs: Named, kind: str) -> Any:
    from transformers import DynamicCache

    cache, index = DynamicCache(), 0
    while (keys := inputs.get(f"{_PAST}.{index}.{kind}key")) is not None:
        values = inputs[f"{_PAST}.{index}.{kind}value"]
        # An update would copy them, at every token. So the layer gets them after an empty one.
        cache.update(keys[:, :, :0], values[:, :, :0], index)
        cache.layers[index].keys, cache.layers[index].values = keys, values
        index += 1
    return cache


def _present(cache: Any, kind: str) -> Named:
    return {
        f"{_PRESENT}.{index}.{kind}{name}": tensor
        for index, layer in enumerate(cache.layers)
        for name, tensor in (("key", layer.keys), ("value", layer.values))
    }


def _as_past(outputs: Named) -> Named:
    return {n.replace(_PRESENT, _PAST): t for n, t in outputs.items() if n.startswith(_PRESENT)}


def _first(inputs: Named) -> Named:
    return {name: tensor[:1] for name, tensor in inputs.items()}


def _contiguous(inputs: Named) -> Named:
    return {name: t.clone(memory_format=torch.contiguous_format) for name, t in inputs.items()}
