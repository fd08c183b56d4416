import pytest

from wlra_compress.recipe import draw_lines, figure


def test_names_are_drawn_as_text(tmp_path):
    names = [r"$\frac{$", "_private", "two\nlines"]
    with figure(tmp_path / "plot.png") as (panel,):
        lines = {name: ([1000, 50_000], [46, 49]) for name in names}
        draw_lines(panel, lines, xlabel="x", ylabel="y", title="$x^$", log="xy")
    legend = [text.get_text() for text in panel.get_legend().get_texts()]
    assert legend == [r"$\frac{$", "_private", r"two\nlines"]
    assert "10,000" in [label.get_text() for label in panel.get_xticklabels()]
    assert "47" in [label.get_text() for label in panel.get_yticklabels()]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_plot_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="same first dimension"), figure(tmp_path / "a.png") as p:
        draw_lines(p[0], {"a": ([1], [1, 2])}, xlabel="x", ylabel="y")
    assert list(tmp_path.iterdir()) == []
