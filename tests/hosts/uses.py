"""One use of each library whose functions we wrap. Each opens a model and returns its output."""

import torch
from huggingface_hub import PyTorchModelHubMixin
from torch import nn

import wlra_compress as wlra

ROWS = torch.linspace(-1, 1, 16 * 24).view(16, 24).sin()
TOKENS = {"input_ids": torch.arange(32).view(4, 8)}
PICTURES = {"sample": torch.linspace(-1, 1, 192).view(4, 3, 4, 4), "timestep": torch.arange(4)}


class Net(nn.Sequential, PyTorchModelHubMixin):
    def __init__(self):
        super().__init__(nn.Linear(24, 24), nn.ReLU(), nn.Linear(24, 4))


def save_models(folder, compressed):
    from diffusers import UNet2DModel
    from sentence_transformers.models import Dense
    from transformers import MixtralConfig, MixtralForCausalLM

    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"]}
    unet = UNet2DModel(4, block_out_channels=[16], layers_per_block=1, norm_num_groups=8, **blocks)
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "vocab_size": 32}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "num_local_experts": 2}
    mixtral = MixtralForCausalLM(MixtralConfig(**sizes, **heads))
    models = {"unet": unet, "mixtral": mixtral, "net": Net(), "projection": Dense(24, 24)}
    for name, model in models.items():
        if compressed:
            targets = "linear" if name == "projection" else None
            model = wlra.compress(model, rank=3, method="svd", targets=targets).model
        (folder / name).mkdir(parents=True)
        (model.save if name == "projection" else model.save_pretrained)(str(folder / name))


def load_in_diffusers(folder):
    from diffusers import UNet2DModel

    return UNet2DModel.from_pretrained(folder / "unet")(**PICTURES).sample


def load_and_save_with_the_mixin(folder):
    Net.from_pretrained(folder / "net").save_pretrained(folder / "again")
    return Net.from_pretrained(folder / "again")(ROWS)


def load_in_sentence_transformers(folder):
    from sentence_transformers.models import Dense

    projection = Dense.load(str(folder / "projection"))
    return projection({"sentence_embedding": ROWS})["sentence_embedding"]


def load_and_save_in_transformers(folder):
    from transformers import MixtralForCausalLM

    MixtralForCausalLM.from_pretrained(folder / "mixtral").save_pretrained(folder / "again")
    model = MixtralForCausalLM.from_pretrained(folder / "again")
    model.resize_token_embeddings(32)
    return model(**TOKENS).logits


def attach_and_merge_lora(folder):
    from peft import LoraConfig, get_peft_model

    torch.manual_seed(0)
    model = Net()
    if folder.name == "compressed":
        model = wlra.compress(model, rank=3, method="svd").model
    config = LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False)
    return get_peft_model(model, config).merge_and_unload(False, True)(ROWS)


def import_fsdp(_):
    from torch.distributed.fsdp import fully_shard

    return torch.tensor(float(callable(fully_shard)))


USES = [
    load_in_diffusers,
    load_and_save_with_the_mixin,
    load_in_sentence_transformers,
    load_and_save_in_transformers,
    attach_and_merge_lora,
    import_fsdp,
]
