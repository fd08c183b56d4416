"""The passes of a model of transformers that generates with a key-value cache, in Optimum's names.

A causal model is one pass, which starts from a past of length 0. An encoder-decoder is three: the
encoder, the keys and values of its states, and the decoder's step. `merging.py` joins the
last two.
"""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from wlra_compress.calibration.running.batches import Batch, Forward
from wlra_compress.calibration.running.change import relative_change
from wlra_compress.calibration.running.evidence import judged, largest_change
from wlra_compress.deploy.onnx.files import Session
from wlra_compress.deploy.onnx.limits import Axis
from wlra_compress.deploy.onnx.nan import NanRoutes
from wlra_compress.deploy.onnx.parts import ExportedPass, Named
from wlra_compress.errors import Error, wrap_errors

if TYPE_CHECKING:
    from transformers import Cache, PreTrainedModel

PAST, PRESENT = "past_key_values", "present"
_MOST_EXAMPLES, _LEAST_TOKENS, _MOST_TOKENS, _WRITTEN_TOKENS = 8, 5, 64, 40
_POSITIONS = "max_target_positions", "max_position_embeddings"
_SAME = 1e-3


@dataclass
class _Cached(ExportedPass):
    """A pass with a cache, whose inputs and outputs have the names that the file uses."""

    others: list[Named] = field(default_factory=list)
    """Inputs of other sizes. The first has no past, as a first token has huge activations."""

    def pick(self, output: Any) -> Named:
        return output

    @cached_property
    def nan_routes(self) -> NanRoutes:
        """The user gives token ids, and all floats come from the files themselves."""
        return NanRoutes([], complete=True)

    def free_axes(self) -> list[list[int]]:
        return [[0, 2 if name.startswith(PAST) else 1] for name in self.inputs]

    def axis_names(self) -> dict[Axis, str]:
        names = {}
        for name in (*self.inputs, *self.outputs):
            length = "past_sequence_length" if name.startswith(PAST) else "sequence_length"
            if name.startswith(PRESENT) or name == "attention_mask":
                length = "past_sequence_length + sequence_length"
            names[name, 0] = "batch_size"
            axis = 2 if name.startswith((PAST, PRESENT)) else 1
            names[name, axis] = "encoder_sequence_length" if "encoder" in name else length
        return names

    def judged_inputs(self) -> Named:
        return self.others[0]

    def trials(self, *_: Any) -> Iterator[tuple[Named, Named]]:
        one = ({name: t[:1] for name, t in inputs.items()} for inputs in self.others)
        return ((inputs, self.expected(inputs)) for inputs in (self.inputs, *one))

    def wrong_at_one(self, *_: Any) -> list[Axis]:
        """A size of 1 is among the trials, and must work."""
        return []


@dataclass
class _Encoder(ExportedPass):
    """An encoder, which is judged by the decoder's logits for some `tokens`."""

    tokens: Tensor = field(kw_only=True)

    def change(self, session: Session, inputs: Named, expected: Named) -> float:
        def logits(states: Tensor) -> list[Tensor]:
            given = {"input_ids": self.tokens[: len(states)]} | _for_decoder(inputs, states)
            return judged({"logits": _decode(self.model, given)["logits"]}, {})

        return largest_change(logits(*session.run(inputs)), logits(*expected.values()))


def generates(model: Any) -> bool:
    return hasattr(model, "can_generate") and model.can_generate()


def cached_parts(model: Any, batch: Batch) -> list[ExportedPass]:
    """List the passes, from a few of the examples in `batch`. The last one gives the logits."""
    if not generates(model) or batch.forward:
        raise Error("`cache` is for a model of transformers that generates, with no `forward`.")
    first = batch.named.get(model.main_input_name, batch.inputs)[:_MOST_EXAMPLES]
    source = {model.main_input_name: first}
    if not first.is_floating_point():
        mask = batch.named.get("attention_mask", torch.ones_like(first))[:_MOST_EXAMPLES].long()
        # Padding may be on either side.
        kept = mask.argsort(dim=1, descending=True, stable=True)[:, :_MOST_TOKENS]
        copies = 1, -(-_LEAST_TOKENS // first.shape[1])
        ids, mask = (t.long().gather(1, kept).repeat(copies) for t in (first, mask))
        source = {"input_ids": ids, "attention_mask": mask}
    problem = f"{type(model).__name__} does not run from a plain cache of keys and values"
    with wrap_errors(problem, "For one whole pass, set `cache=False`."):
        return (_encoder_decoder if model.config.is_encoder_decoder else _causal)(model, source)


def _causal(model: "PreTrainedModel", source: Named) -> list[ExportedPass]:
    ids = source["input_ids"][:, : max(_LEAST_TOKENS, int(source["attention_mask"].sum(1).min()))]
    # The last example is padded on the left, as in a batch of prompts.
    (mask := torch.ones_like(ids))[-1, 0] = 0
    tokens = {"input_ids": ids, "attention_mask": mask}
    if "position_ids" in inspect.signature(model.forward).parameters:
        tokens["position_ids"] = (mask.cumsum(1) - 1).clamp(min=0)
    whole = model(**tokens, use_cache=False).logits
    return [_step(model, _continue, tokens, _as_past(_continue(model, tokens)), whole)]


def _encoder_decoder(model: "PreTrainedModel", source: Named) -> list[ExportedPass]:
    given = _for_decoder(source, *_encode(model, source).values())
    states = {"encoder_hidden_states": given["encoder_hidden_states"]}
    config, start = model.config.get_text_config(decoder=True), model.generation_config
    limits = (getattr(config, name, None) for name in _POSITIONS)
    # The decoder's example is what it writes itself.
    ids = torch.full((len(source[model.main_input_name]), 1), start.decoder_start_token_id or 0)
    past: Named = {}
    for _ in range(min([_WRITTEN_TOKENS, *filter(None, limits)])):
        outputs = _decode(model, {"input_ids": ids[:, -1:]} | given | past)
        ids, past = torch.cat([ids, outputs["logits"].argmax(2)], 1), past | _as_past(outputs)
    whole = _decode(model, tokens := {"input_ids": ids[:, :-1]} | given)["logits"]
    return [
        _Encoder(model, Batch((source,), {}, forward=_encode), "encoder_", tokens=ids[:, :-1]),
        _Cached(model, Batch((states,), {}, forward=_project), "keys_", others=[states]),
        _step(model, _decode, tokens, past, whole),
    ]


def _for_decoder(source: Named, states: Tensor) -> Named:
    mask = {f"encoder_{name}": t for name, t in source.items() if name == "attention_mask"}
    return mask | {"encoder_hidden_states": states}


def _step(
    model: "PreTrainedModel", forward: Forward, tokens: Named, past: Named, whole: Tensor
) -> ExportedPass:
    """Describe a step of a decoder, from the `past` and the `whole` logits of all its `tokens`."""

    def between(start: int, end: int) -> Named:
        inputs = {
            name: t if "encoder" in name else t[:, 0 if name == "attention_mask" else start : end]
            for name, t in tokens.items()
        }
        inputs |= {name: t if "encoder" in name else t[:, :, :start] for name, t in past.items()}
        return {name: t.clone(memory_format=torch.contiguous_format) for name, t in inputs.items()}

    length = whole.shape[1]
    others = [between(0, length), between(0, 1), between(length - 1, length)]
    if not (past and relative_change(forward(model, others[-1])["logits"], whole[:, -1:]) <= _SAME):
        raise ValueError("it fills none, or its logits differ from those of a whole pass")
    return _Cached(model, Batch((between(2, length),), {}, forward=forward), rows=1, others=others)


def _continue(model: "PreTrainedModel", inputs: Named) -> Named:
    given, cache = {n: t for n, t in inputs.items() if not n.startswith(PAST)}, _cache(inputs, "")
    return _logits(model, cache, **given) | _present({"": cache})


def _encode(model: "PreTrainedModel", inputs: Named) -> Named:
    return {"last_hidden_state": model.get_encoder()(**inputs)[0]}


def _project(model: "PreTrainedModel", inputs: Named) -> Named:
    """Return the keys and values of the encoder's states. A trace drops the rest of this step."""
    start = torch.zeros(inputs["encoder_hidden_states"].shape[0], 1, dtype=torch.long)
    outputs = _decode(model, {"input_ids": start} | inputs)
    return {name: tensor for name, tensor in outputs.items() if "encoder" in name}


def _decode(model: "PreTrainedModel", inputs: Named) -> Named:
    from transformers import EncoderDecoderCache

    own, cross = _cache(inputs, "decoder."), _cache(inputs, "encoder.")
    filled = {"decoder.": own} | ({} if cross.layers else {"encoder.": cross})
    return _logits(
        model,
        EncoderDecoderCache(own, cross),
        decoder_input_ids=inputs["input_ids"],
        attention_mask=inputs.get("encoder_attention_mask"),
        encoder_outputs=(inputs["encoder_hidden_states"],),
    ) | _present(filled)


def _logits(model: "PreTrainedModel", cache: "Cache", **inputs: object) -> Named:
    # transformers is renaming this argument.
    name = "cache" if "cache" in inspect.signature(model.forward).parameters else PAST
    return {"logits": model(**inputs, **{name: cache}, use_cache=True).logits}


def _cache(inputs: Named, kind: str) -> "Cache":
    from transformers import DynamicCache

    cache, index = DynamicCache(), 0
    while (keys := inputs.get(f"{PAST}.{index}.{kind}key")) is not None:
        values = inputs[f"{PAST}.{index}.{kind}value"]
        # An update would copy them, at every token. So the layer gets them after an empty one.
        cache.update(keys[:, :, :0], values[:, :, :0], index)
        cache.layers[index].keys, cache.layers[index].values = keys, values
        index += 1
    return cache


def _present(caches: dict[str, "Cache"]) -> Named:
    """Name the tensors of `caches` by layer, and within each by the kind of cache."""
    return {
        f"{PRESENT}.{index}.{kind}{name}": tensor
        for index, layers in enumerate(zip(*(c.layers for c in caches.values()), strict=True))
        for kind, layer in zip(caches, layers, strict=True)
        for name, tensor in (("key", layer.keys), ("value", layer.values))
    }


def _as_past(outputs: Named) -> Named:
    return {n.replace(PRESENT, PAST): t for n, t in outputs.items() if n.startswith(PRESENT)}
