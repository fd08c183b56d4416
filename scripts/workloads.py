"""The trained models and the data that the benchmarks share."""

import csv
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import fuse_conv_bn_eval

import wlra_compress as wlra
from wlra_compress.recipe import Batches, Dataset, Examples, build_mlp, train

CALIBRATION_EXAMPLES = 10_000
DISTILBERT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
DISTILGPT2 = "distilbert/distilgpt2"
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
RESNET18 = "resnet18.a1_in1k"
LANGUAGE_MODELS = {"distilgpt2": DISTILGPT2, "smollm2": SMOLLM2}
PROMPT_TOKENS, NEW_TOKENS = 16, 64
IMAGENET_MEAN, IMAGENET_STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


@dataclass(frozen=True)
class Workload:
    """`held_out` is training data that does not calibrate. Defaults are chosen on it."""

    model: nn.Module
    labelled: list[Any]
    unlabelled: list[Any]
    held_out: list[Any]
    test: list[Any]
    metric: str
    targets: str | None = None
    other: list[Any] | None = None
    """Test data of another kind."""

    @torch.no_grad()
    def quality(self, model: nn.Module, batches: list[Any]) -> float:
        """Return the metric. Accuracy is in percent, and a cosine is with the dense embeddings."""
        if self.metric != "cosine":
            score = getattr(wlra.evaluate(model, batches, progress=False), self.metric)
            return 100 * score if self.metric == "accuracy" else score
        found, expected = (
            torch.cat([_pooled(each, batch) for batch in batches]) for each in (model, self.model)
        )
        return float(F.cosine_similarity(found, expected).mean())


def _pooled(encoder: nn.Module, batch: dict[str, torch.Tensor]) -> torch.Tensor:
    return (encoder(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1)


def mlp(data: Dataset, hidden: tuple[int, ...], seed: int) -> Workload:
    model = build_mlp([data.features, *hidden, data.classes], seed=seed)
    train(model, data.train, seed=seed, progress=False)
    count = min(CALIBRATION_EXAMPLES, len(data.train.labels) // 2)
    first, last = data.train.take(slice(count)), data.train.take(slice(-count, None))
    return _classifier(model, first, last, data.test)


def normed_mlp(data: Dataset) -> Workload:
    """784-512-256-10 with BatchNorm. It is not trained on the tenth that is held out."""
    torch.manual_seed(0)
    model = nn.Sequential()
    for inputs, outputs in pairwise([data.features, 512, 256]):
        model.extend([nn.Linear(inputs, outputs), nn.BatchNorm1d(outputs), nn.ReLU()])
    model.append(nn.Linear(256, data.classes))
    fit_on, held_out = data.train.split(0.1)
    train(model, fit_on, progress=False)
    first = fit_on.take(slice(CALIBRATION_EXAMPLES))
    return _classifier(model, first, held_out, data.test)


def _classifier(model: nn.Module, first: Examples, held_out: Examples, test: Examples) -> Workload:
    """Calibrate on the `first` examples, and score by accuracy."""
    return Workload(
        model,
        labelled=list(Batches(*first)),
        unlabelled=list(Batches(first.inputs)),
        held_out=list(Batches(*held_out, size=1000)),
        test=list(Batches(*test, size=1000)),
        metric="accuracy",
    )


def sst2_rows(data_dir: Path, name: str) -> list[list[str]]:
    with (data_dir / "sst2" / name).open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file, delimiter="\t", quoting=csv.QUOTE_NONE))[1:]


def distilbert(data_dir: Path) -> Workload:
    """SST-2: 1,000 evenly spaced training rows calibrate, and the development set is the test."""
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(DISTILBERT)

    def batches(rows: list[list[str]]) -> list[dict[str, torch.Tensor]]:
        # Texts of like length go together, which saves padding and changes no statistic.
        rows = sorted(rows, key=lambda row: len(tokenizer(row[1])["input_ids"]))
        made = []
        for start in range(0, len(rows), 50):
            labels, texts = zip(*rows[start : start + 50], strict=True)
            encoded = tokenizer(list(texts), padding=True, return_tensors="pt")
            inputs = {key: encoded[key] for key in ("input_ids", "attention_mask")}
            made.append(inputs | {"labels": torch.tensor([int(label) for label in labels])})
        return made

    rows = sst2_rows(data_dir, "train.tsv")
    step = len(rows) // 1000
    labelled = batches(rows[::step][:1000])
    return Workload(
        AutoModelForSequenceClassification.from_pretrained(DISTILBERT),
        labelled,
        without_labels(labelled),
        held_out=batches(rows[step // 2 :: step][:1000]),
        test=batches(sst2_rows(data_dir, "dev.tsv")),
        metric="accuracy",
        targets="distilbert.transformer",
    )


def distilgpt2(data_dir: Path) -> Workload:
    return _on_wikitext(DISTILGPT2, data_dir)


def smollm2(data_dir: Path) -> Workload:
    return _on_wikitext(SMOLLM2, data_dir)


def _on_wikitext(model: str, data_dir: Path) -> Workload:
    from transformers import AutoModelForCausalLM

    labelled, held_out, test, other = wikitext_batches(model, data_dir)
    dense = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)
    splits = labelled, without_labels(labelled), held_out, test
    return Workload(dense, *splits, metric="perplexity", other=other)


def wikitext_batches(model: str, data_dir: Path) -> tuple[list[Any], ...]:
    """Return those that calibrate, those that are held out, the test, and text of another kind.

    That is WikiText-2 in evenly spaced windows of 256 tokens: 64 of validation text, 24 of test.
    The other text is 24 windows of SST-2's sentences from film reviews.
    """
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(model)

    def wikitext(name: str) -> str:
        return (data_dir / "wikitext2" / name).read_text(encoding="utf-8")

    def windows(text: str) -> torch.Tensor:
        tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"])
        return tokens.unfold(0, 256, 256)

    def batches(rows: torch.Tensor, count: int) -> list[dict[str, torch.Tensor]]:
        spaced = rows[torch.linspace(0, len(rows) - 1, count).long()]
        return [{"input_ids": ids, "labels": ids} for ids in spaced.split(4)]

    validation = windows(wikitext("valid.txt"))
    labelled = batches(validation, 64)
    used = torch.cat([batch["input_ids"] for batch in labelled])
    unused = validation[~(validation[:, None] == used).all(2).any(1)]
    reviews = " ".join(row[1].strip() for row in sst2_rows(data_dir, "dev.tsv"))
    test, other = (batches(windows(text), 24) for text in (wikitext("test.txt"), reviews))
    return labelled, batches(unused, 12), test, other


def minilm(data_dir: Path) -> Workload:
    """WikiText-2 paragraphs, cut to 128 tokens: 256 of validation text calibrate, 128 test."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MINILM)

    def batches(name: str, count: int, start: int = 0) -> list[dict[str, torch.Tensor]]:
        lines = (data_dir / "wikitext2" / name).read_text(encoding="utf-8").splitlines()
        long = [line for line in lines if len(line.split()) >= 128]
        texts = long[start :: len(long) // count][:count]
        tokens = tokenizer(texts, truncation=True, max_length=128, return_tensors="pt")["input_ids"]
        return [{"input_ids": t, "attention_mask": torch.ones_like(t)} for t in tokens.split(32)]

    return Workload(
        AutoModel.from_pretrained(MINILM),
        labelled=[],
        unlabelled=batches("valid.txt", 256),
        held_out=batches("valid.txt", 64, start=1),
        test=batches("test.txt", 128),
        metric="cosine",
    )


def minilm_sentences(data_dir: Path) -> Workload:
    """SST-2 sentences, in padded batches of 16 as `wlra compress` makes them: 1,000 calibrate."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MINILM)

    def batches(texts: list[str]) -> list[dict[str, torch.Tensor]]:
        chunks = (texts[start : start + 16] for start in range(0, len(texts), 16))
        return [dict(tokenizer(chunk, padding=True, return_tensors="pt")) for chunk in chunks]

    # The training rows are mostly phrases, of which the whole sentences end in a full stop.
    train = [text for _, text in sst2_rows(data_dir, "train.tsv") if text.endswith(" . ")]
    long = [text for text in train if len(text.split()) >= 12]
    step = len(long) // 1000
    return Workload(
        AutoModel.from_pretrained(MINILM),
        labelled=[],
        unlabelled=batches(long[::step][:1000]),
        held_out=batches(long[step // 2 :: step][:256]),
        test=batches([text for _, text in sst2_rows(data_dir, "dev.tsv")]),
        metric="cosine",
    )


def pictures(
    data_dir: Path, start: int, step: int, size: int, mean: list[float], std: list[float]
) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """Return batches of `size` normalized pictures and their classes: start, start + step..."""
    from PIL import Image
    from torchvision.transforms.functional import normalize, to_tensor

    def picture(label: int) -> torch.Tensor:
        with Image.open(data_dir / "imagenet_sample" / f"{label:03}.jpg") as image:
            return normalize(to_tensor(image.convert("RGB")), mean, std)

    return [
        (torch.stack([picture(int(label)) for label in labels]), labels)
        for labels in torch.arange(start, 1000, step).split(size)
    ]


def resnet18(data_dir: Path, folded: bool = True) -> Workload:
    """One picture a class: 0, 4, 8... calibrate, 2, 6, 10... are held out, the odd ones test."""
    import timm

    batches = partial(pictures, data_dir, size=25, mean=IMAGENET_MEAN, std=IMAGENET_STD)
    labelled = batches(0, 4)
    return Workload(
        folded_resnet18() if folded else timm.create_model(RESNET18, pretrained=True).eval(),
        labelled,
        [pixels for pixels, _ in labelled],
        held_out=batches(2, 4),
        test=batches(1, 2),
        metric="accuracy",
    )


def folded_resnet18(pretrained: bool = True) -> nn.Module:
    """timm's ResNet-18 with each BatchNorm folded into the convolution before it."""
    import timm

    model = timm.create_model(RESNET18, pretrained=pretrained).eval()
    for parent in list(model.modules()):
        for (name, conv), (norm_name, norm) in pairwise(list(parent.named_children())):
            if isinstance(conv, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d):
                setattr(parent, name, fuse_conv_bn_eval(conv, norm))
                setattr(parent, norm_name, nn.Identity())
    return model.eval()


def blank(name: str) -> nn.Module | None:
    """Return the model that `wlra.load` needs, if a folder cannot rebuild it."""
    return folded_resnet18(pretrained=False) if name == "resnet18" else None


TRANSFORMERS = {"distilbert": distilbert, "distilgpt2": distilgpt2}
PRETRAINED = TRANSFORMERS | {"resnet18": resnet18, "minilm": minilm, "smollm2": smollm2}
PRETRAINED["minilm_sentences"] = minilm_sentences


def without_labels(batches: list[dict[str, torch.Tensor]]) -> list[dict[str, torch.Tensor]]:
    return [{key: value for key, value in batch.items() if key != "labels"} for batch in batches]
