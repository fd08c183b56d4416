"""The options of every call. Each is declared once, and all load without torch."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields, is_dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from wlra_compress import flag_types
from wlra_compress.errors import Error, check_choice, check_count, check_number, marked
from wlra_compress.text import parse_bytes

if TYPE_CHECKING:
    import torch

    from wlra_compress.distributed import Group

T = TypeVar("T")


def option(default: Any, doc: str, flag_type: Any = None) -> Any:
    """Declare a field, and the line that `help()` shows for it.

    With one of `flag_types`, the field is also a flag of the commands and a key of the recipes.
    """
    return field(default=default, metadata={"doc": doc, "flag_type": flag_type})


def flag_fields(*groups: Any) -> list[Field[Any]]:
    """List the fields of the dataclasses `groups` that are flags and recipe keys."""
    return [each for group in groups for each in fields(group) if each.metadata["flag_type"]]


def flattened(function: Callable[..., T]) -> Callable[..., T]:
    """Let callers pass the fields of each dataclass parameter of `function` as keywords.

    The signature and the docstring list those fields in the place of the parameter.
    """
    original = inspect.signature(function)
    parameters = original.parameters.items()
    groups = {name: p.annotation for name, p in parameters if is_dataclass(p.annotation)}
    declared = [each for group in groups.values() for each in fields(group)]  # type: ignore[arg-type]
    kept = [p for name, p in parameters if name not in groups]
    added = [_as_keyword(each) for each in declared]
    signature = original.replace(parameters=kept + added)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        signature.bind(*args, **kwargs)
        for name, group in groups.items():
            given = {f.name: kwargs.pop(f.name) for f in fields(group) if f.name in kwargs}  # type: ignore[arg-type]
            kwargs[name] = group(**given)  # type: ignore[operator]
        return function(*args, **kwargs)

    if lines := [f"\n    {f.name}: {f.metadata['doc']}" for f in declared if f.metadata]:
        call.__doc__ = f"{inspect.getdoc(function)}\n\nOptions:{''.join(lines)}"
    call.__signature__ = signature  # type: ignore[attr-defined]
    return call


def _as_keyword(declared: Field[Any]) -> inspect.Parameter:
    default = inspect.Parameter.empty if declared.default is MISSING else declared.default
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(declared.name, kind, default=default, annotation=declared.type)


Patterns: TypeAlias = str | Iterable[str] | None


@dataclass(frozen=True)
class GatherOptions:
    method: str = option("auto", "auto, kfac, whiten, svd_w, fwsvd or svd.", flag_types.Name)
    targets: Patterns = option(
        None,
        "Names, globs or re: patterns of the layers to compress. The default is all but the "
        "output layer, or all under a byte budget.",
        flag_types.PatternList,
    )
    ignore: Patterns = option(
        None, "Patterns of layers to leave as they are.", flag_types.PatternList
    )
    device: "torch.device | str | None" = option(None, "Where statistics go, if not by the layer.")
    max_memory: int | str | None = option(
        None, "The most statistics at a time, as 2GB.", flag_types.ByteCount
    )
    group: "Group" = option(None, "The process group to work in. False works alone.")


@dataclass(frozen=True)
class SolveOptions:
    refit: bool = option(
        True, "Fit each layer to what the compressed layers before it give.", flag_types.Switch
    )
    biases: bool = option(
        True, "Let a layer that has no bias gain one, for its mean error.", flag_types.Switch
    )
    fold_norms: bool = option(
        True,
        "Under a byte budget, fold each BatchNorm into the layer before it. A model that is to go"
        " on training keeps them.",
        flag_types.Switch,
    )
    exact_inputs: bool = option(
        False,
        "Keep the inputs of quantized layers at full precision, which is slower on a CPU.",
        flag_types.Switch,
    )
    weight_rank: int = option(1, 'The rank of the W that "svd_w" stores.')
    fisher_power: float = option(0.5, 'W is the Fisher to this power, in "svd_w".')


WIDTHS = range(1, 9)
RUNTIME_WIDTHS = {"onnxruntime": (1, 2, 3, 4, 8)}
"""Its codes have 4 or 8 bits, so one of 5 takes twice the time and memory of one of 4."""
METRICS = ("accuracy", "loss", "perplexity")
SIZES = ("rank", "keep", "max_parameters", "max_drop", "shrink", "max_bytes", "keep_flops")


@dataclass(frozen=True)
class Size:
    shrink: float | None = option(
        None, "Size: this many times fewer bytes in all.", flag_types.Factor
    )
    max_bytes: int | str | None = option(
        None, "Size: the most bytes in all, as 20MB.", flag_types.ByteCount
    )
    bits: int | Sequence[int] | None = option(
        None, "Quantize to this width. A byte budget takes several.", flag_types.Integers
    )
    entropy: bool = option(
        False,
        "Entropy-code the file under a byte budget. The loaded model is larger than it.",
        flag_types.Switch,
    )
    factorize: bool = option(True, "Let a byte budget lower ranks, and not only quantize.")
    rank: int | Mapping[str, int] | None = option(
        None,
        "Size: the rank of each layer. In Python or a recipe, also one for each pattern.",
        flag_types.Rank,
    )
    keep: float | None = option(
        None, "Size: the share of the targeted weights to keep.", flag_types.Share
    )
    keep_flops: float | None = option(
        None,
        "Size: the share of all multiply-adds to keep. It can join a size in bytes.",
        flag_types.Share,
    )
    max_parameters: int | None = option(
        None, "Size: the most numbers in the whole model.", flag_types.Count
    )
    max_drop: float | None = option(
        None, "Size: the smallest that loses at most this much on validation data.", flag_types.Drop
    )
    metric: Any = option("accuracy", 'Or "loss", "perplexity", or metric(model, data) to maximize.')
    validation: Any = option(None, "The held-out data on which max_drop measures the metric.")
    minimize: str | None = option(
        None, "What a search makes few: bytes, the default, or parameters.", flag_types.Name
    )
    distill_epochs: int | None = option(
        None,
        "The most passes that match quantized layers to the dense model. 0 is none.",
        flag_types.Epochs,
    )
    multiple: int = option(1, "Make every rank a multiple of this.", flag_types.Count)
    allocate: str | None = option(None, 'Share out a budget by "error", or as a "uniform" share.')
    runtime: str | None = option(
        None,
        "onnxruntime: a byte budget picks only the widths and forms that suit it.",
        flag_types.Name,
    )

    @property
    def given(self) -> list[str]:
        """The names of the sizes that are set."""
        return [name for name in SIZES if getattr(self, name) is not None]

    @property
    def is_open(self) -> bool:
        """Whether the caller has left the size to us."""
        return not self.given and self.bits is None

    @property
    def searches(self) -> bool:
        return self.max_drop is not None or self.is_open

    @property
    def in_bytes(self) -> bool:
        if self.searches:
            return self.minimize != "parameters"
        return self.shrink is not None or self.max_bytes is not None

    @property
    def quantizes(self) -> bool:
        return self.in_bytes or self.bits is not None

    @property
    def whole_model(self) -> bool:
        """Whether embeddings, tied weights and output layers take part."""
        return self.in_bytes or not (self.given or self.searches)

    @property
    def widths(self) -> Sequence[int]:
        if self.bits is None:
            return RUNTIME_WIDTHS.get(self.runtime or "", WIDTHS)
        if isinstance(self.bits, Sequence) and not isinstance(self.bits, str):
            return self.bits
        return [self.bits]

    def require(self, by: str) -> None:
        """Refuse an open size, for work that cannot search."""
        if self.is_open:
            raise Error(f"{by} cannot choose a size by itself. Pass one, such as `shrink=4`.")

    def check(self) -> None:
        given = self.given
        if len(given) > 1 and given not in (["shrink", "keep_flops"], ["max_bytes", "keep_flops"]):
            raise Error(
                f"Give at most one of {marked(SIZES, ', ')}, for example `shrink=8`. "
                "`keep_flops` may also join `shrink` or `max_bytes`. "
                f"Got: {marked(given, ' and ')}."
            )
        self._check_runtime()
        self._check_quantization()
        self._check_idle_options()
        check_count("multiple", self.multiple)
        check_choice("allocate", self.allocate or "error", ("error", "uniform"))
        if self.keep is not None and check_number("keep", self.keep) > 1:
            example = f"{self.keep:g}% of the weights, pass `keep={self.keep / 100:g}`"
            advice = example if self.keep <= 100 else "a quarter of the weights, pass `keep=0.25`"
            raise Error(f"`keep={self.keep}` is not between 0 and 1. To keep {advice}.")
        if self.keep_flops is not None and check_number("keep_flops", self.keep_flops) > 1:
            raise Error(
                f"`keep_flops={self.keep_flops}` is not between 0 and 1. "
                "To keep half of the multiply-adds, pass `keep_flops=0.5`."
            )
        if self.max_parameters is not None:
            check_count("max_parameters", self.max_parameters)
        if self.max_drop is not None:
            check_number("max_drop", self.max_drop, zero=True)
        if self.rank is not None:
            named: list[object] = [*self.rank.values()] if isinstance(self.rank, Mapping) else []
            for rank in named or [self.rank]:
                if check_count("rank", rank) % self.multiple:
                    raise Error(f"`rank={rank}` is no multiple of {self.multiple}. Change either.")

    def _check_runtime(self) -> None:
        if self.runtime is None:
            return
        check_choice("runtime", self.runtime, RUNTIME_WIDTHS)
        if self.entropy:
            raise Error(f"{self.runtime} has no entropy coding. Leave `entropy` or `runtime` out.")
        if not self.in_bytes:
            raise Error("`runtime` limits a byte budget. Pass `shrink=` or `max_bytes=`.")

    def _check_idle_options(self) -> None:
        if not callable(self.metric):
            check_choice("metric", self.metric, METRICS)
        one_width = self.whole_model and not self.in_bytes
        idle = {
            "metric": self.max_drop is None and "without `max_drop`",
            "allocate": one_width and "without a budget to share out",
            "multiple": (one_width or not self.factorize) and "where no rank is chosen",
        }
        for name, where in idle.items():
            if where and getattr(self, name) != getattr(Size, name):
                raise Error(f"`{name}` does nothing {where}. Leave it out.")

    def _check_quantization(self) -> None:
        check_choice("minimize", self.minimize or "bytes", ("parameters", "bytes"))
        if self.minimize == "bytes" and not self.searches:
            raise Error("`minimize='bytes'` goes with `max_drop`. Else pass `shrink=`.")
        if self.shrink is not None and check_number("shrink", self.shrink) < 1:
            raise Error(
                f"`shrink={self.shrink}` is below 1. It is how many times smaller the model gets: "
                f"for that share of the bytes, pass `shrink={1 / self.shrink:.4g}`."
            )
        if self.max_bytes is not None:
            parse_bytes("max_bytes", self.max_bytes)
        if self.entropy not in (True, False):
            raise Error(f"`entropy={self.entropy!r}` is not valid. Pass True or False.")
        if self.entropy and self.bits is not None:
            raise Error("`entropy` has no fixed widths. Leave `bits` out, and pass `shrink=`.")
        if self.entropy and not self.in_bytes:
            fix = "`minimize='bytes'`" if self.searches else "`shrink=` or `max_bytes=`"
            raise Error(f"`entropy` goes with a budget in bytes. Pass {fix}.")
        if not self.widths or any(check_count("bits", bits) not in WIDTHS for bits in self.widths):
            raise Error(f"`bits={self.bits}` is not valid. Pass a width from 1 to 8.")
        if not self.in_bytes and (not self.factorize or (self.bits and len(self.widths) > 1)):
            wish = f"bits={self.bits}" if self.factorize else "factorize=False"
            raise Error(f"`{wish}` limits a byte budget. Pass `shrink=` or `max_bytes=`.")
        epochs = 0 if self.distill_epochs is None else self.distill_epochs
        if check_count("distill_epochs", epochs, least=0) and not self.quantizes:
            raise Error("`distill_epochs` tunes quantized layers. Pass `bits=`, or finetune.")
