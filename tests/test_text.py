import pytest

from wlra_compress import Error
from wlra_compress.text import describe_bytes, parse_bytes


@pytest.mark.parametrize(
    ("text", "count"),
    [("12", 12), ("12 B", 12), ("20MB", 20_000_000), (" 1.5 gib ", 3 * 2**29), ("2.KB", 2000)],
)
def test_sizes_as_people_write_them(text, count):
    assert parse_bytes("max_bytes", text) == count


@pytest.mark.parametrize("text", ["", "big", "1,5GB", "2GB each", "-1MB", "1e9", "3 parsecs"])
def test_no_part_of_a_size_is_ignored(text):
    with pytest.raises(Error, match="is no size"):
        parse_bytes("max_bytes", text)


def test_a_size_is_shown_in_the_largest_unit_that_it_reaches():
    shown = [describe_bytes(count) for count in (0, 999, 1000, 1_234_567, 10**15)]
    assert shown == ["0 B", "999 B", "1 KB", "1.23 MB", "1,000 TB"]
