"""The layout of the Hub's ONNX models, for sentence-transformers, Optimum and transformers.js.

A folder has the configuration, the source's own tokenizer and processor files, and `onnx/`.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from wlra_compress.errors import Error, warn
from wlra_compress.hosts.transformers.companions import PROCESSOR_FILES, Companions
from wlra_compress.hosts.transformers.models import config_of, home_of
from wlra_compress.storage.config import TRANSFORMERS_KEY
from wlra_compress.storage.folder import CONFIG
from wlra_compress.storage.transaction import check_results, writing_results


@contextmanager
def onnx_folder(folder: Path, model: Any, source: str) -> Iterator[Path]:
    """Yield a place for the ONNX files of `model`, which then go into `folder` with all the others.

    Those are copied from the folder or the name on the Hub `source`, or from where the model was
    loaded. The files of an earlier export are replaced, and no others.
    """
    if (config := config_of(model)) is None or folder.is_file():
        raise Error(
            f"{folder} does not end in .onnx. Name a file, such as model.onnx, or a folder for a "
            "model of transformers."
        )
    source = source or model.name_or_path
    source = source and home_of(source, "tokenizer_config.json", *PROCESSOR_FILES)
    files = Companions.of(source, with_tokenizer=True).files if source else {}
    if not files:
        warn(f"{folder} gets no tokenizer or processor. Name a folder that has them as source=.")
    if model.can_generate():
        files["generation_config.json"] = model.generation_config.to_json_string().encode()
    check_results(folder, [CONFIG, *files])
    with writing_results(folder, alone=True) as staged:
        yield staged / "onnx"
        Companions(source, files).save(staged)
        # In a browser, transformers.js would look for model_quantized.onnx, and for no data file.
        large = {path.name.removesuffix("_data"): True for path in staged.glob("onnx/*_data")}
        config["transformers.js_config"] = {"dtype": "fp32", "use_external_data_format": large}
        config.pop(TRANSFORMERS_KEY, None)
        text = json.dumps(config | {"dtype": "float32"}, indent=2, sort_keys=True)
        (staged / CONFIG).write_text(text + "\n")
