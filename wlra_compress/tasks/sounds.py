"""Sound files, which PyAV decodes, mixes to one channel and resamples."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from wlra_compress.errors import Error, require, wrap_errors
from wlra_compress.tasks.datasets.images import files_in

if TYPE_CHECKING:
    from av.container import InputContainer

_SUFFIXES = {".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".m4a", ".mp4", ".aac", ".webm"}
_SUFFIXES |= {".aif", ".aiff"}
_FORMATS = {"format_whitelist": "wav,flac,mp3,ogg,mov,aac,matroska,aiff"}
"""FFmpeg goes by a file's content, and would follow a playlist to other files and the network."""
_SHORTEST_SECONDS = 0.1
"""A model's first convolutions need some samples, so less sound is padded with silence."""


def sounds_in(path: Path) -> list[Path]:
    """List the sound files in and below the folder `path`, or the one file that it is."""
    found = files_in(path, _SUFFIXES) if path.is_dir() else [path]
    if not (found and found[0].is_file() and found[0].suffix.lower() in _SUFFIXES):
        raise Error(
            f"The model takes speech, and {path} is no sound file, nor a folder with any. "
            "Pass WAV, FLAC, MP3, Ogg or M4A files."
        )
    return found


def seconds_of(path: Path) -> float:
    """Return the length that the file states, or 0 if it states none."""
    with _opened(path) as file:
        return (file.duration or 0) / 1e6


def read_sound(
    path: Path, rate: int, start: float = 0, seconds: float = math.inf
) -> NDArray[np.float32]:
    """Return up to `seconds` of sound from about `start` on, as `rate` samples a second."""
    with _opened(path) as file:
        from av import AudioResampler

        if start:
            file.seek(round(start * 1e6))
        resampler, frames, heard = AudioResampler("fltp", rate=rate), [], 0.0
        for frame in file.decode(audio=0):
            frames += resampler.resample(frame)
            if (heard := heard + frame.samples / frame.sample_rate) >= seconds:
                break
        parts = [frame.to_ndarray().mean(0) for frame in (*frames, *resampler.resample(None))]
    if not parts:
        raise Error(f"{path} holds no sound. Replace or remove it.")
    sound = np.concatenate(parts)[: None if heard < seconds else round(seconds * rate)]
    return np.pad(sound, (0, max(0, round(_SHORTEST_SECONDS * rate) - len(sound))))


@contextmanager
def _opened(path: Path) -> Iterator["InputContainer"]:
    require("av", "Reading sound")
    import av

    reading = wrap_errors(f"Could not read the sound file {path}", "Replace or remove it.")
    with reading, path.open("rb") as stream, av.open(stream, "r", options=_FORMATS) as file:
        yield file
