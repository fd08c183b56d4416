"""Transcripts of sound files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.speech import Recognizer
from wlra_compress.progress import track
from wlra_compress.tasks.predicting.answers import Answers
from wlra_compress.tasks.predicting.given import as_given, table_of
from wlra_compress.tasks.readers.models import Loaded
from wlra_compress.tasks.sounds import read_sound, sounds_in
from wlra_compress.text import counted


def answer_speech(loaded: Loaded, data: Any, raw: bool) -> Answers:
    if raw:
        raise Error("`raw` is for models that give numbers, and this one writes. Leave it out.")
    paths = [given] if isinstance(given := as_given(data), Path) else given
    if not (isinstance(paths, list) and all(isinstance(p, str | os.PathLike) for p in paths)):
        raise Error("The model takes speech. Pass a sound file, a folder or a list of them.")
    files = [file for path in paths for file in sounds_in(Path(path).expanduser())]
    recognizer = Recognizer(loaded.model, loaded.processor)
    texts = [
        recognizer.transcribe(read_sound(file, recognizer.rate))
        for file in track(files, "Transcribing", show=True)
    ]
    rows, note = table_of({"file": [*map(str, files)]}), f"{counted(len(files), 'sound file')}."
    return Answers(rows, {"prediction": np.array(texts, object)}, [note])
