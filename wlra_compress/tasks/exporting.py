"""What an ONNX file of a task's model does besides: scale its inputs, and pool its outputs."""

from typing import Any

from torch import Tensor, nn

from wlra_compress.calibration.running.batches import Forward
from wlra_compress.calibration.running.outputs import predictions
from wlra_compress.hosts.transformers.companions import Pooling
from wlra_compress.hosts.transformers.text import kind_of
from wlra_compress.tasks.datasets import load_dataset
from wlra_compress.tasks.scaling import Scaling
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.supervised import probe
from wlra_compress.tasks.task import Task


def with_scaling(task: Task, settings: Settings, example: Any, *models: nn.Module) -> Any:
    """Make `models` scale their inputs as the task does, and return `example` before that step."""
    inputs = example[0] if isinstance(example, tuple) else example
    if not isinstance(inputs, Tensor):
        return example

    def shaped(values: Tensor) -> Tensor:
        if inputs.ndim == 2 or task.preprocessing.pictures:
            return values.reshape(1, *inputs.shape[1:])
        # An array's channels may be last in the data, and first in the model.
        return probe(task.model, load_dataset(settings.dataset, settings.data_dir))[0].of(values)

    if (scaling := Scaling.of(task.preprocessing, inputs[0].numel(), shaped)) is None:
        return example
    for model in dict.fromkeys(models):
        model.register_forward_pre_hook(scaling)
    return scaling.undone(inputs)


def with_embeddings(pooling: Pooling | None) -> Forward | None:
    """Return a forward that adds a sentence encoder's embeddings to its outputs."""

    def forward(model: Any, batch: dict[str, Any]) -> dict[str, Any]:
        assert pooling is not None
        # Calling the model would run the hook with which a task pools, and which drops the rest.
        output = model.forward(**batch)
        return predictions(output) | pooling(model, (), batch, output)

    return None if pooling is None else forward


def pooling_of(task: Task) -> tuple[Pooling | None, list[str]]:
    encodes = task.companions and kind_of(task.model) == "other"
    return task.companions.pooling() if task.companions and encodes else (None, [])
