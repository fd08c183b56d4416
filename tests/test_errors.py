import pickle

import pytest

import wlra_compress as wlra
from tests.models import Wired, examples, mlp


@pytest.mark.parametrize(
    ("size", "option", "cause"),
    [
        ({"keep": 25}, "keep", "invalid"),
        ({"keep": 0.5, "method": "sdv"}, "method", "invalid"),
        ({"keep": 0.001}, "keep", "out of reach"),
        ({"max_parameters": 3}, "max_parameters", "out of reach"),
        ({"shrink": 900}, "shrink", "out of reach"),
        ({"keep_flops": 0.001}, "keep_flops", "out of reach"),
    ],
)
def test_a_refusal_has_its_option_and_cause_as_fields(size, option, cause):
    with pytest.raises(wlra.Error, match=f"^{option}=") as caught:
        wlra.compress(mlp(), examples(), **size)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert (error.option, error.cause) == (option, cause)
        assert "`" not in str(error)


def test_running_out_of_memory_is_told_from_other_failures():
    for failure, cause in ((MemoryError(), "out of memory"), (KeyError("x"), "failure")):

        def fail(*_, failure=failure):
            raise failure

        with pytest.raises(wlra.Error) as caught:
            wlra.evaluate(Wired(fail, net=mlp()), examples())
        assert (caught.value.cause, caught.value.__cause__) == (cause, failure)


def test_only_marked_options_are_spelled_as_flags():
    error = wlra.Error("The file keep=1.csv lacks rank_2. Pass `keep=0.5`, or `max_bytes`.")
    spelled = error.spelled(lambda name, value: f"--{name} {value or ''}".strip())
    assert spelled == "The file keep=1.csv lacks rank_2. Pass --keep 0.5, or --max_bytes."
