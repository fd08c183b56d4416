"""Speech recognition: sound as a model's batches, and its transcripts.

The model is an encoder-decoder such as Whisper, or has a CTC head as wav2vec2 does.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wlra_compress.calibration.running.batches import IGNORED, Batch
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.hosts.transformers.models import input_kind
from wlra_compress.hosts.transformers.samples import find_tokenizer, quiet
from wlra_compress.pipeline.verdict.judge import Transcriber

if TYPE_CHECKING:
    from transformers import Pipeline, PreTrainedModel, PreTrainedTokenizerBase, ProcessorMixin

_CLIP_SECONDS = 30


@dataclass(frozen=True)
class Recognizer:
    """A model with its own `processor`. Sound is a vector of samples in [-1, 1], at its `rate`."""

    model: "PreTrainedModel"
    processor: "ProcessorMixin"

    @property
    def rate(self) -> int:
        return self.processor.feature_extractor.sampling_rate

    @property
    def seconds(self) -> int:
        """The length of the longest clip that the model gets at once."""
        return getattr(self.processor.feature_extractor, "chunk_length", _CLIP_SECONDS)

    @property
    def pads(self) -> bool:
        """Whether all clips are padded to one length. If not, a batch holds one clip."""
        return self.model.config.model_type == "whisper"

    def inputs(self, clips: Sequence[NDArray[np.float32]]) -> dict[str, Tensor]:
        name = self.model.main_input_name
        features = self.processor.feature_extractor(
            list(clips), sampling_rate=self.rate, return_tensors="pt"
        )
        return {name: features[name].to(self.model.dtype)}

    def batch(self, clips: Sequence[NDArray[np.float32]]) -> dict[str, Tensor]:
        """Return the `inputs`. A decoder needs tokens too, and gets the model's own transcripts."""
        inputs = self.inputs(clips)
        if not self.model.can_generate():
            return inputs
        if self.model.device.type == "meta":
            raise Error("A streamed model cannot write transcripts. Pass --no-stream.")
        tokens = _greedy_tokens(self.model, inputs[self.model.main_input_name])[:, 1:]
        is_end = torch.isin(tokens, torch.tensor(self.model.generation_config.eos_token_id)).long()
        return inputs | {"labels": tokens.masked_fill(is_end.cumsum(1) > is_end, IGNORED)}

    def transcribe(self, sound: NDArray[np.float32]) -> str:
        """Transcribe a recording of any length, by the model's generation config but unsampled."""
        options: dict[str, Any] = {}
        if len(sound) > self.seconds * self.rate:
            # Whisper moves its window by its own timestamps, and others take overlapping chunks.
            options = {"return_timestamps": True} if self.pads else {"chunk_length_s": self.seconds}
        if self.model.can_generate():
            options |= {
                "do_sample": False,
                "num_beams": self.model.generation_config.num_beams or 1,
            }
        with quiet():
            return self._pipeline(sound, **options)["text"].strip()

    @cached_property
    def _pipeline(self) -> "Pipeline":
        from transformers import pipeline

        return pipeline(
            "automatic-speech-recognition",
            self.model,
            tokenizer=self.processor.tokenizer,
            feature_extractor=self.processor.feature_extractor,
            device=self.model.device,
        )


def load_processor(name: str) -> "ProcessorMixin":
    """Load the feature extractor and the tokenizer of the model `name`."""
    from transformers import AutoProcessor

    fix = "Save the model's own there with processor.save_pretrained."
    with wrap_errors(f"Could not load a processor from {name}", fix):
        processor = AutoProcessor.from_pretrained(name, trust_remote_code=False)
    if not (hasattr(processor, "feature_extractor") and hasattr(processor, "tokenizer")):
        raise Error(f"{name} lacks a feature extractor or a tokenizer. {fix}")
    return processor


def transcriber_for(model: Any) -> Transcriber | None:
    """Return a transcriber if `model` recognizes speech, and its tokenizer is on this machine."""
    if input_kind(model) != "speech" or not (tokenizer := find_tokenizer(model.name_or_path)):
        return None
    return partial(transcripts, tokenizer)


@quiet()
def transcripts(tokenizer: "PreTrainedTokenizerBase", model: Any, batch: Batch) -> list[str]:
    """Transcribe each clip of `batch` greedily. A batch with a forward of the user's gives none."""
    if batch.forward:
        return []
    sound, mask = batch.kwargs.get(model.main_input_name), batch.kwargs.get("attention_mask")
    sound = batch.args[0] if sound is None else sound
    if model.can_generate():
        return tokenizer.batch_decode(_greedy_tokens(model, sound, mask), skip_special_tokens=True)
    # CTC's blank is a special token, which must stay until the repeats are merged.
    return tokenizer.batch_decode(model(sound, attention_mask=mask).logits.argmax(-1))


def _greedy_tokens(model: "PreTrainedModel", sound: Tensor, mask: Tensor | None = None) -> Tensor:
    """Return (clips, tokens), with the tokens that start a transcript and the one that ends it."""
    options = {"do_sample": False, "num_beams": 1, "return_dict_in_generate": True}
    if "force_unique_generate_call" in inspect.signature(model.generate).parameters:
        # Whisper would else go on from any timestamp, and return only its last pass.
        options["force_unique_generate_call"] = True
    with quiet(), wrap_errors("The model cannot transcribe", "Check its generation_config.json."):
        sound = sound.to(model.device)
        return model.generate(sound, attention_mask=mask, **options).sequences.cpu()
