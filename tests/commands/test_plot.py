import html
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.savers import load
from tests.helpers import (
    SAMPLES,
    STORED,
    noisy,
    read_json,
    records,
    sample,
    smooth_field,
    weather,
    with_gaps,
)
from tmac_cli.reports.pictures import canvas


def plotted(tmac, monkeypatch, *words):
    """The figure of out.log.json, in place of its file."""
    figures = []
    monkeypatch.setattr(canvas, "save", lambda figure, _: figures.append(figure))
    tmac("plot", "out.log.json", "-o", "out.png", *words)
    return figures[0]


@pytest.fixture
def drawn(tmac, monkeypatch):
    """Plots out.log.json, and gives the figure's panels by the first word of their titles."""

    def draw(*words):
        figure = plotted(tmac, monkeypatch, *words)
        return {axes.get_title().split()[0]: axes for axes in figure.axes if axes.get_title()}

    return draw


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_each_format_with_a_name_that_looks_like_mathtext(tmac, gappy, suffix, start):
    Path("in.npy").rename(r"$\bad{$.npy")
    tmac.fills(r"$\bad{$.npy")
    tmac("plot", "out.log.json", "-o", f"out.{suffix}")
    content = Path(f"out.{suffix}").read_bytes()
    assert content.startswith(start)
    assert suffix != "svg" or rb"$\bad{$.npy" in content


def test_the_panels_show_the_log_and_the_slice_on_one_scale(tmac, truth, mask, gappy, drawn):
    np.save("truth.npy", truth)
    result = tmac.fills("in.npy", "--truth", "truth.npy", "--holdout", 0.1)
    panels, rows = drawn("--slice", "1:4"), read_json("out.log.json")["iterations"]
    assert_array_equal(panels["Fit"].lines[2].get_ydata(), [row["fit"][2] for row in rows])
    assert_array_equal(panels["Ranks"].lines[0].get_ydata(), [2] * 4)
    for line, key in zip(panels["Relative"].lines, ("holdout_error", "true_error"), strict=True):
        assert_array_equal(line.get_ydata(), [row[key] for row in rows])
    observed, recovered, error = (
        panels[t].images[0] for t in ("Observed", "Recovered", "Absolute")
    )
    assert_array_equal(observed.get_array().mask, ~mask[:, 4])
    assert_array_equal(recovered.get_array(), result[:, 4])
    assert_allclose(error.get_array(), np.abs(result - truth)[:, 4])
    assert observed.get_clim() == recovered.get_clim()


def test_colour_images_appear_in_colour(tmac, drawn):
    image = np.clip(128 + 40 * smooth_field((20, 30, 3), (3, 3, 0)), 0, 255)
    np.save("in.npy", np.where(sample((20, 30, 1), 0.7), image, np.nan))
    result = tmac.fills("in.npy")
    assert_allclose(drawn()["Recovered"].images[0].get_array(), np.clip(result / 255, 0, 1))


@pytest.mark.parametrize(("shape", "shown"), [((9, 10, 30), (9, 10)), ((5, 30, 40), (30, 40))])
def test_the_default_slice_skips_a_far_shorter_axis(tmac, drawn, shape, shown):
    np.save("in.npy", np.where(sample(shape, 0.7), smooth_field(shape), np.nan))
    tmac.fills("in.npy")
    assert drawn()["Recovered"].images[0].get_array().shape == shown


def test_the_files_are_found_from_another_folder(tmac, gappy, monkeypatch):
    Path("results").mkdir()
    tmac("complete", "in.npy", "-o", "results/out.npy", "--max-iter", 3)
    monkeypatch.chdir("results")
    assert "Warning" not in tmac("plot", "out.log.json", "-o", "a.svg", "--slice", "0:0").stderr


def test_without_the_tensors_it_draws_the_curves(tmac, clean, drawn):
    Path("in.npy").rename("moved.npy")
    assert list(drawn()) == ["Fit", "Relative", "Ranks"]
    assert "Observed" in drawn("--input", "moved.npy")


@pytest.mark.parametrize(("name", "rows"), [("auto", 10), ("stages", 117)])
def test_logs_of_format_version_1_still_open(drawn, name, rows):
    shutil.copy(STORED / f"{name}.v1.log.json", "out.log.json")
    assert len(drawn()["Fit"].lines[0].get_ydata()) == rows


def test_a_stored_log_with_columns_makes_a_report(tmac):
    tmac("plot", STORED / "columns.v1.log.json", "-o", "report.html")
    assert "<td>wind_dir</td><td>angle</td>" in Path("report.html").read_text()


def test_bad_requests(tmac, clean):
    plot = ("plot", "out.log.json", "-o")
    assert "outside" in tmac.refuses(*plot, "a.png", "--slice", "0:9", status=2)
    assert "AXIS:INDEX" in tmac.refuses(*plot, "a.png", "--slice", "3", status=2)
    assert ".svg" in tmac.refuses(*plot, "a.bmp", status=2)
    assert "not JSON" in tmac.refuses("plot", "in.npy", "-o", "a.png")
    Path("out.log.json").write_text("{}")
    assert "not a tmac log" in tmac.refuses(*plot, "a.png")


@pytest.mark.parametrize("with_mask", [False, True])
def test_outliers_and_standard_errors_are_drawn(tmac, gappy, drawn, with_mask):
    gappy[2, 5, 8] = 1e4
    np.save("in.npy", gappy)
    masking = ("--outlier-mask", "odd.npy") * with_mask
    tmac("complete", "in.npy", "-o", "out.npy", "--uncertainty", "sigma.npy", *masking)
    panels = drawn()
    assert_array_equal(panels["Observed"].lines[0].get_xydata(), [[5, 2]])
    assert panels["Observed"].images[0].get_clim()[1] < 10
    assert_array_equal(panels["Standard"].images[0].get_array(), np.load("sigma.npy")[:, :, 8])


@pytest.fixture
def figure_of(tmac, monkeypatch):
    """Completes a table, and gives its picture's panels and the result."""

    def draw(table, *words):
        table.to_csv("in.csv", index=table.index.name is not None)
        tmac(
            "complete", "in.csv", "-o", "out.csv", "--uncertainty", "sigma.csv", "--patches", "off"
        )
        return plotted(tmac, monkeypatch, *words).axes, pd.read_csv("out.csv")

    return draw


def test_a_series_shows_the_chosen_column_and_span_with_its_dates_and_its_band(figure_of):
    table = with_gaps(weather(200))
    panels, filled = figure_of(
        table, "--columns", "hum*", "--from", "2024-03-03", "--to", "2024-03-05"
    )
    (panel,) = (axes for axes in panels if axes.get_title("left"))
    observed, fills = panel.lines[:2]
    shown = table.index.isin(observed.get_xdata())
    assert panel.get_title("left") == "humidity"
    assert set(table.index[shown].day) == {3, 4, 5}
    assert_array_equal(observed.get_ydata(), table.humidity[shown])
    is_gap = table.humidity[shown].isna().to_numpy()
    assert_allclose(fills.get_ydata()[is_gap], filled.humidity[shown][is_gap])
    band = np.concatenate([path.vertices[:, 1] for path in panel.collections[0].get_paths()])
    highest = (filled.humidity + 2 * pd.read_csv("sigma.csv").humidity)[shown][is_gap]
    assert np.isclose(band[:, None], highest.to_numpy()).any(axis=0).all()


def test_records_show_distributions_with_the_worst_column_first(figure_of):
    panels, _ = figure_of(with_gaps(records().assign(lottery=noisy(np.zeros(300), 1))))
    assert panels[0].get_title().startswith("lottery")
    assert [patch.get_data().values.sum() for patch in panels[0].patches] == pytest.approx(
        [100] * 2
    )


def test_a_report_is_one_page_in_which_names_stay_text(tmac):
    name = "<script>alert(1)</script>"
    with_gaps(weather(100)).rename(columns={"air": name}).assign(never=np.nan).to_csv("in.csv")
    tmac("complete", "in.csv", "-o", "out.csv", "--max-iter", 5)
    tmac("plot", "out.log.json", "-o", "report.html")
    page, log = Path("report.html").read_text(), read_json("out.log.json")
    assert "<script" not in page
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"]
    for text in (name, "tmac complete in.csv -o out.csv --max-iter 5", log["warnings"][0]):
        assert html.escape(text) in page


def figure_after(tmac, monkeypatch, *words):
    tmac("complete", *words)
    return plotted(tmac, monkeypatch)


def test_a_panel_has_a_line_for_each_of_a_few_units_and_bands_within_bounds(tmac, monkeypatch):
    table = pd.read_csv(SAMPLES / "firms.csv").sample(frac=1, random_state=0)
    table.to_csv("in.csv", index=False)
    words = ("in.csv", "-o", "out.csv", "--uncertainty", "sigma.csv", "--bounds", "100:")
    axes = figure_after(tmac, monkeypatch, *words).axes[0]
    lines = {line.get_label().strip(): line for line in axes.lines if line.get_label() != "filled"}
    assert len(lines) == 5
    for firm, line in lines.items():
        own = table[table.firm == firm].sort_values("year")
        assert_array_equal(line.get_data(), [own.year, own[axes.get_title("left")]])
    for own, filled in zip(axes.lines[::2], axes.lines[1::2], strict=True):
        assert own.get_color() == filled.get_color() != filled.get_markerfacecolor()
        assert own.get_zorder() > filled.get_zorder()
    corners = np.concatenate([p.vertices for band in axes.collections for p in band.get_paths()])
    assert all(y >= 100 or (table == y).any(axis=None) for y in corners[:, 1])


@pytest.mark.parametrize("are_alike", [True, False])
def test_many_like_columns_are_one_picture_on_their_own_scale(tmac, monkeypatch, are_alike):
    logs = noisy(noisy(np.full((40, 1), 9), 2.5) + np.zeros(18), 0.3, seed=1)
    values = np.exp(logs) if are_alike else logs * 3.0 ** np.arange(18)
    with_gaps(pd.DataFrame(values).add_prefix("sample ")).to_csv("in.csv", index=False)
    figure = figure_after(tmac, monkeypatch, "in.csv", "-o", "out.csv", "--max-iter", 9)
    scales = [type(image.norm).__name__ for axes in figure.axes for image in axes.images]
    assert scales == ["LogNorm"] * 2 * are_alike


def test_components_are_drawn_from_the_factors(tmac, monkeypatch):
    words = ("--method", "cp", "--rank", 3, "--factors", "factors.mat")
    figure = figure_after(tmac, monkeypatch, SAMPLES / "dyes.npy", "-o", "out.npy", *words)
    drawn = [line.get_ydata() for line in figure.axes[1].lines]
    assert_array_equal(np.transpose(drawn), load("factors.mat", "U1"))


@pytest.mark.parametrize("years", [3, 12])
def test_a_panel_names_its_units_however_short_they_are(figure_of, years):
    table = with_gaps(records(5 * years), 0.2)
    table.insert(0, "year", 2000 + np.arange(5 * years) % years)
    table.insert(0, "firm", np.repeat(list("edcba"), years))
    table.loc[years + 1, "dose"] = np.nan
    panels, _ = figure_of(table, "--columns", "dose")
    lines = {line.get_label().strip(): line for axes in panels for line in axes.lines}
    assert_allclose(lines["d"].get_ydata()[0], table.dose[years])
