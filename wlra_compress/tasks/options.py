"""The flags and recipe keys that `compress` has no keyword for. They load without torch."""

from dataclasses import dataclass
from pathlib import Path

from wlra_compress import flag_types
from wlra_compress.options import GatherOptions, Size, SolveOptions, option


@dataclass(frozen=True)
class SeedOptions:
    seed: int = option(0, "The same seed gives the same result.", flag_types.Seed)


@dataclass(frozen=True)
class InputOptions:
    """How to build a model and feed it."""

    activation: str = option(
        "relu",
        "In an MLP's weights file: relu, gelu, tanh, sigmoid, silu, elu or leaky_relu.",
        flag_types.Name,
    )
    normalize: tuple[float, float] | None = option(
        None, "Give the model (x - MEAN) / STD, if it was trained so.", flag_types.MeanAndStd
    )
    mean: list[float] | None = option(
        None, "As --normalize, with a mean for each column.", flag_types.Numbers
    )
    std: list[float] | None = option(
        None, "As --normalize, with a deviation for each column.", flag_types.Numbers
    )
    text_columns: list[str] | None = option(None, "A table's text, or its pair.", flag_types.Names)
    feature_columns: list[str] | None = option(
        None, "A table's features, in their order.", flag_types.Names
    )
    label_column: str | None = option(None, "A table's label, or none.", flag_types.Name)
    header: bool | None = option(
        None, "Whether the first row holds names, if guessed wrong.", flag_types.Switch
    )
    decimal: str | None = option(
        None, "A table's decimal mark: a point or a comma.", flag_types.DecimalMark
    )
    skip_lines: list[int] | None = option(
        None, "A table's lines to leave out, such as units, or 0 for none.", flag_types.Lines
    )
    missing_labels: list[str] | None = option(
        None, "The labels that mean no label, such as NA, or else: empty.", flag_types.Names
    )
    data_dir: Path | None = option(
        None, "Read the named data set here, not online.", flag_types.Folder
    )
    encoding: str | None = option(None, "The text's encoding, if not UTF-8.", flag_types.Name)
    image_size: int | None = option(None, "Scale and crop images to this side.", flag_types.Pixels)
    examples: int | None = option(
        None,
        "Examples to calibrate on (10,000; or 64 windows of text, 1,000 lines, 64 clips).",
        flag_types.Count,
    )
    batch_size: int | None = option(
        None,
        "Examples in a batch (128; or 4 windows of text, 16 lines, 2 clips).",
        flag_types.Count,
    )
    device: str = option("cpu", "Where to work: cpu, cuda, cuda:1, mps.", flag_types.Name)
    dtype: str = option(
        "auto",
        "What to compute in: float32, bfloat16 or float16. auto is the model's own, or float32"
        " on a CPU that is slow at that. The saved model keeps its own.",
        flag_types.Name,
    )


@dataclass(frozen=True)
class TuneOptions:
    tune_epochs: int = option(0, "Epochs of tuning afterwards.", flag_types.Epochs)
    tune_lr: float | None = option(
        None, "The peak learning rate of tuning.", flag_types.LearningRate
    )


COMPRESS_OPTIONS = Size, GatherOptions, SolveOptions, SeedOptions
"""The groups of options that are passed on to `compress`."""
