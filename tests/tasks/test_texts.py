import pytest

from tests.tasks.reading import read_examples
from wlra_compress import Error

LINES = 'a "naïve" film\n\nslow, but good\n'


@pytest.fixture
def read(tmp_path):
    def read(name, content, encoding="utf-8"):
        (tmp_path / name).write_bytes(content.encode(encoding))
        return read_examples(tmp_path / name)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_text_as_people_save_it(read, encoding, ending):
    text = read("a.txt", LINES.replace("\n", ending), encoding)
    assert text.rows == [(1, ('a "naïve" film',), None), (3, ("slow, but good",), None)]
    assert text.running == LINES.strip()


def test_decomposed_accents_are_composed(read):
    assert read("a.txt", LINES.replace("ï", "i\u0308")) == read("b.txt", LINES)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.tsv", 'label\ttext_a\n1\t"a" film \n\n0\tslow, but good\n'),
        ("a.tsv", '"label"\t"text"\n"1"\t"""a"" film"\n\t\n"0"\t"slow, but good"'),
        ("a.csv", 'text;label\n"""a"" film";1\n\nslow, but good;0\n'),
        ("a.CSV", 'idx, Sentence ,Label\n7,"""a"" film",1\n,,\n8,"slow, but good", 0'),
    ],
)
def test_tables_give_texts_and_labels(read, name, content):
    assert read(name, content).rows == [(2, ('"a" film',), "1"), (4, ("slow, but good",), "0")]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", " \n\n", "holds no text"),
        ("a.csv", "text,label\n,1\n", "holds no text in 'text'"),
        ("a.csv", "text,label\nslow, but good,1\n", "Line 2 .* has 3 cells"),
        ("a.csv", 'text,label\n"open,1\n', "Check its quotes"),
    ],
)
def test_refusals_name_the_cause(read, name, content, message):
    with pytest.raises(Error, match=message):
        read(name, content)
