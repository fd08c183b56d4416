"""Uses other libraries with some of their names changed. `test_other_releases.py` runs this file.

It takes the kind of name to change and a folder of saved models. It prints, as JSON, how each use
of a dense and of a compressed model ended.
"""

import json
import re
import sys
import warnings
from importlib.machinery import SourceFileLoader
from pathlib import Path

RENAMED = {
    "arguments": {
        "diffusers": "resolved_model_file|loaded_keys",
        "huggingface_hub": "model_file",
        "peft": "safe_merge",
        "transformers": "save_original_format|new_num_tokens",
        "sentence_transformers": "cache_folder",
    },
    "functions": {
        "diffusers": "_load_pretrained_model|_load_state_dict_into_model",
        "huggingface_hub": "_load_as_safetensor|_save_pretrained",
        "peft": "dispatch_default|_inject_parameters|_maybe_include_all_linear_layers",
        "transformers": "ExpertsInterface|FastGELUActivation|_process_model_before_weight_loading",
        "torch.distributed.fsdp": "_get_managed_states",
    },
}


def rename_on_import(renamed):
    get_code = SourceFileLoader.get_code

    def renamed_code(loader, module):
        for library, names in renamed.items():
            if module.startswith(f"{library}."):
                source = loader.get_source(module)
                if any(name in source for name in names.split("|")):
                    changed = re.sub(rf"\b({names})\b", r"\1_renamed", source)
                    return loader.source_to_code(changed, loader.path)
        return get_code(loader, module)

    SourceFileLoader.get_code = renamed_code


def outcome(use, folder):
    import torch

    import wlra_compress as wlra

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*wlra_compress")
            found = use(folder)
    except wlra.Error as error:
        return "refused" if "This release of" in str(error) else str(error)
    wanted = torch.load(folder / f"{use.__name__}.pt")
    return "right" if torch.allclose(found, wanted, atol=1e-5) else "wrong"


if __name__ == "__main__":
    rename_on_import(RENAMED[sys.argv[1]])
    from tests.hosts.uses import USES

    home = Path(sys.argv[2])
    kinds = "dense", "compressed"
    print(json.dumps({k: {use.__name__: outcome(use, home / k) for use in USES} for k in kinds}))
