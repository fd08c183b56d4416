"""The table of byte budgets in a file of results. Each row is added as it is measured."""

from dataclasses import asdict, dataclass
from pathlib import Path

import result_tables
from result_tables import BYTES

TITLES = {
    "mnist": "MNIST MLP",
    "fashion_mnist": "Fashion-MNIST MLP",
    "distilgpt2": "distilgpt2",
    "smollm2": "SmolLM2-135M",
    "minilm": "all-MiniLM-L6-v2",
    "distilbert": "DistilBERT",
    "resnet18": "ResNet-18",
}


@dataclass(frozen=True)
class Measurement:
    model: str
    contender: str
    setting: str
    split: str
    metric: str
    bytes: int | None = None
    """Of the tensors alone."""
    times_smaller: float | None = None
    """Than the dense model in float32."""
    quality: float | None = None
    """Accuracy in percent, perplexity, or the cosine with the dense model's embeddings."""
    seconds: float | None = None
    """To make the model, by the clock. Saving and evaluating do not count."""
    peak_gb: float | None = None
    """Of the process so far, so run one model at a time."""
    folder_bytes: int | None = None
    memory_bytes: int | None = None
    """Of the loaded model's tensors."""
    other_quality: float | None = None
    """On data of another kind than calibrated it."""
    decoded_per_second: float | None = None
    """Entropy-coded integers, on one thread."""
    variant: str | None = None
    """Which of a peer's quantizers did best."""
    error: str | None = None
    cpu: str | None = None

    @property
    def key(self) -> tuple[str, str, str, str]:
        return self.model, self.contender, self.setting, self.split


def read(path: Path) -> list[Measurement]:
    return [Measurement(**row) for row in result_tables.read(path).get(BYTES, [])]


def append(path: Path, measurement: Measurement) -> None:
    row = {name: value for name, value in asdict(measurement).items() if value is not None}
    result_tables.save({BYTES: [*result_tables.read(path).get(BYTES, []), row]}, path)
    print(row, flush=True)
