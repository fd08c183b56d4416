"""Plain sentences of WikiText-2, and synthetic speech in which espeak-ng reads them."""

import re
import subprocess
from itertools import cycle
from pathlib import Path

_VOICES = "en-us", "en-gb", "en-us+f3", "en-gb-x-rp", "en-us+m3", "en-gb+f2", "en-us+f4"
_WORDS_A_MINUTE = 150, 165, 140
_WORDS = 40


def sentences_in(text: Path) -> list[str]:
    """List the short sentences that have no numbers, no rare words and at most one name."""
    found = re.findall(r"(?<= \. )[A-Z][a-z ,]+(?: [A-Z]?[a-z ,]+)? \.", text.read_text("utf-8"))
    return [re.sub(r" ([,.])", r"\1", each) for each in found if len(each.split()) < 25]


def write_clips(text: Path, folder: Path, count: int) -> dict[Path, str]:
    """Write `count` clips of about 20 seconds, and return what is said in each."""
    folder.mkdir(parents=True, exist_ok=True)
    sentences, clips = iter(sentences_in(text)), {}
    for number, voice, speed in zip(range(count), cycle(_VOICES), cycle(_WORDS_A_MINUTE)):
        said, path = "", folder / f"{number:03}.wav"
        while len(said.split()) < _WORDS:
            said = f"{said} {next(sentences)}".strip()
        subprocess.run(["espeak-ng", "-v", voice, "-s", str(speed), "-w", path, said], check=True)
        clips[path] = said
    return clips
