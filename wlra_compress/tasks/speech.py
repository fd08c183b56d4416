"""A model that recognizes speech, with a folder of recordings that need no transcripts."""

from functools import partial
from pathlib import Path

from torch import Tensor

from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.speech import Recognizer, transcripts
from wlra_compress.layers.dtypes import cast_for_work
from wlra_compress.progress import track
from wlra_compress.tasks.language import Splits
from wlra_compress.tasks.readers.models import Loaded
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.sounds import read_sound, seconds_of, sounds_in
from wlra_compress.tasks.task import SplitName, Task
from wlra_compress.text import counted

CLIPS, CLIPS_IN_A_BATCH = 64, 2


def speech_task(loaded: Loaded, settings: Settings) -> Task:
    """Cut the recordings into clips that the model takes at once. A split reads only its own."""
    if settings.scaling() is not None:
        raise Error("The model's own processor scales sound. Leave out `normalize`, `mean`, `std`.")
    model, files = loaded.model, sounds_in(Path(settings.dataset).expanduser())
    dtypes = cast_for_work(model, settings.dtype, settings.device)
    recognizer = Recognizer(model, loaded.processor)
    rate, seconds = recognizer.rate, recognizer.seconds
    clips = [
        (file, number * seconds)
        for file in track(files, "Listing sound", show=True)
        for number in range(max(1, round(seconds_of(file) / seconds)))
    ]
    size = (settings.batch_size or CLIPS_IN_A_BATCH) if recognizer.pads else 1
    splits = Splits(len(clips), "clip", CLIPS, size, settings)

    def encode(places: list[int]) -> dict[str, Tensor]:
        chosen = (clips[place] for place in places)
        return recognizer.batch([read_sound(file, rate, start, seconds) for file, start in chosen])

    def batches(split: SplitName) -> list[dict[str, Tensor]]:
        return [encode(rows) for rows in track(splits.rows(split), "Preparing sound", show=True)]

    note = (
        f"{counted(len(files), 'sound file')}, as {counted(len(clips), 'clip')} of up to "
        f"{seconds} seconds at {rate:,} Hz."
    )
    return Task(
        model,
        batches,
        "word accuracy",
        dtypes,
        processor=loaded.processor,
        preprocessing=loaded.preprocessing,
        notes=[note],
        companions=loaded.companions,
        transcriber=partial(transcripts, recognizer.processor.tokenizer),
    )
