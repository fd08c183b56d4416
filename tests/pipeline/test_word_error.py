import pytest

from wlra_compress.pipeline.verdict import Sample
from wlra_compress.pipeline.verdict.words import word_error


@pytest.mark.parametrize(
    ("dense", "compressed", "rate"),
    [
        ("It's a well-known fact.", " its a well known Fact", 0),
        ("one two three four", "one three five four six", 3 / 4),
        ("one two", "", 1),
        ("", "thank you", 2),
        ("今天天气很好", "今天天气不好。", 1 / 6),
        ("नमस्ते दुनिया", "नमस्ते दुनिय", 1 / 2),
    ],
)
def test_the_rate_is_the_edit_distance_over_the_dense_models_words(dense, compressed, rate):
    assert word_error([Sample("", dense, compressed)]).loss == pytest.approx(rate)


def test_a_few_equal_transcripts_clear_no_model():
    same = Sample("", *2 * ["word " * 20])
    assert [word_error(count * [same]).harmed for count in (2, 10)] == [None, False]
