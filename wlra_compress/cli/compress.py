"""`wlra compress`: make a trained model smaller, and save it."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome, print_notes
from wlra_compress.cli.scores import describe_data
from wlra_compress.tasks.options import COMPRESS_OPTIONS, TuneOptions

CompressFlags: Any = options.flags(*COMPRESS_OPTIONS, TuneOptions)


def compress(
    model: options.ModelArgument,
    *,
    compressing: CompressFlags,
    inputs: options.OptionalDataFlags,
    reading: options.InputFlags,
    out: Annotated[
        Path,
        Option(metavar="FOLDER", help="For the model and report."),
    ] = Path("runs/compressed"),
    latency: options.LatencyFlag = False,
    stream: Annotated[
        bool | None,
        Option(
            help="Read a Hugging Face model a block at a time, and go on after a kill."
            "  [default: if it would not fit in memory]"
        ),
    ] = None,
) -> Outcome | None:
    """Compress a trained model, and save it.

    It prints size and quality before and after. With no size, it aims at a quarter of the loss
    that counts as harm. --max-drop 1% is one point of accuracy on held-out training data.

    \b
    wlra compress mlp.pt --data mnist
    wlra compress mlp.pt --data mnist --rank 10 --tune-epochs 1
    wlra compress cnn.pt --model nets:Net --data images.npz --max-drop 1%
    wlra compress timm:resnet18 --data photos/ --shrink 8
    wlra compress distilbert/distilgpt2 --shrink 8
    wlra compress big-llama/ --data book.txt --shrink 4 --stream
    """
    from wlra_compress.cli.saving import check_companions, check_model_folder, deliver
    from wlra_compress.cli.streaming import stream_source, why_stream
    from wlra_compress.tasks.benchmark import Benchmark, check_methods
    from wlra_compress.tasks.opening import open_task

    source, settings = options.source_and_settings(model, inputs, reading, compressing)
    settings.size()
    if stream is None and (reason := why_stream(source, settings, out)):
        print(f"{reason}, so the model is streamed. --no-stream loads it whole.", file=sys.stderr)
        stream = True
    if stream:
        return stream_source(source, settings, out, latency)
    check_model_folder(out, source.path, settings.dataset)
    task = open_task(source, settings)
    check_methods(task, [settings.method])
    check_companions(out, task)
    # A wrong reading of the data should show before the long work, and not only after it.
    print_notes(describe_data(task, settings.dataset))
    benchmark = Benchmark(task, settings)
    result = benchmark.compress()
    return deliver(benchmark, result, [benchmark.score(result, generates=True)], out, latency)
