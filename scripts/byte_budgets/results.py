"""The file of measurements: one JSON object a line, appended as each is made."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

TITLES = {
    "mnist": "MNIST MLP",
    "fashion_mnist": "Fashion-MNIST MLP",
    "distilgpt2": "distilgpt2",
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
    """Accuracy in percent, or perplexity."""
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

    @property
    def key(self) -> tuple[str, str, str, str]:
        return self.model, self.contender, self.setting, self.split


def read(path: Path) -> list[Measurement]:
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    return [Measurement(**json.loads(line)) for line in lines if line.strip()]


def append(path: Path, measurement: Measurement) -> None:
    fields = {name: value for name, value in asdict(measurement).items() if value is not None}
    line = json.dumps(fields)
    with path.open("a", encoding="utf-8") as file:
        file.write(line + "\n")
    print(line, flush=True)
