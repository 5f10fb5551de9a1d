"""Where the stations are: from each kind of file, and from files that are wrong."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import SHORT_RUN, network, read_json, sample, smooth_field
from tmac_cli import complete
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.places import role_of
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.inputs import Reader

TRUTH, PLACES = network(12, 9)
GAPPY = TRUTH.where(sample(TRUTH.shape, 0.8))


def places_of(path, **told):
    reader = Reader(Request(Path(path), **told), room=2**30)
    reader.choose()
    problem = reader.placed(reader.problem(), Diagnostics())
    return problem.stations is not None and problem.axes[problem.stations].places


def as_dataset():
    north = ("station", PLACES.lat.to_numpy(), {"units": "degrees_north"})
    east = ("station", PLACES.lon.to_numpy(), {"standard_name": "longitude"})
    return xr.Dataset({"v": (("time", "station"), GAPPY.to_numpy())}, {"a": north, "b": east})


@pytest.mark.parametrize("form", ["by label", "by position", "netcdf", "long", "named"])
def test_every_form_gives_the_same_places(form):
    GAPPY.to_csv("in.csv")
    np.save("in.npy", GAPPY)
    as_dataset().to_netcdf("in.nc")
    long = GAPPY.melt(ignore_index=False).join(PLACES, "station")
    long.to_csv("long.csv")
    long.rename(columns={"lon": "u", "lat": "w"}).to_csv("odd.csv")
    PLACES[::-1].to_csv("turned.csv")
    PLACES.to_csv("bare.csv", index=False)
    path, told = {
        "by label": ("in.csv", {"coords": "turned.csv"}),
        "by position": ("in.npy", {"coords": "bare.csv"}),
        "netcdf": ("in.nc", {"var": "v"}),
        "long": ("long.csv", {"keys": "time,station", "var": "value"}),
        "named": ("odd.csv", {"keys": "time,station", "var": "value", "coords": "u,w"}),
    }[form]
    found = places_of(path, **told)
    assert_allclose(np.c_[found.north, found.east], PLACES)
    assert found.is_on_sphere == (form != "named")
    assert not places_of(path, **told | {"coords": "none"})


def test_xarray_gives_its_own_coordinates():
    assert "coordinates" in complete(as_dataset().v, max_iter=2).codes.values()


@pytest.mark.parametrize(
    ("name", "role"),
    [("Latitude (deg)", "lat"), ("site_lon", "lon"), ("ELEV_M", "height"), ("latency", "")],
)
def test_usual_spellings(name, role):
    assert role_of(name) == role


@pytest.mark.parametrize(
    ("places", "words"),
    [
        (PLACES.assign(lat=PLACES.lat + 50), "degrees go from -90 to 90"),
        (pd.concat([PLACES, PLACES[2:3]]), "listed twice"),
        (PLACES[:5].reset_index(drop=True).set_index("lat"), "5 rows fit no axis"),
        (PLACES.rename(index=str.lower), "none of the data's axes has its labels"),
        (PLACES.rename(columns={"lat": "p"}), "finds no coordinates"),
    ],
)
def test_bad_places_get_one_message(tmac, places, words):
    GAPPY.to_csv("in.csv")
    places.to_csv("places.csv")
    assert words in tmac.refuses("complete", "in.csv", "--coords", "places.csv", "-o", "out.csv")


def test_twins_are_allowed_and_a_station_without_a_place_is_named(tmac):
    GAPPY.to_csv("in.csv")
    places = PLACES.drop("S04")
    places.loc["S01"] = places.loc["S00"]
    places.to_csv("places.csv")
    assert "S04" in tmac("complete", "in.csv", "--coords", "places.csv", "-o", "out.csv").stderr
    assert "no-place" in read_json("out.log.json")["codes"]["warnings"]
    assert np.abs(pd.read_csv("out.csv", index_col=0).to_numpy() - TRUTH).max(axis=None) < 6


def test_the_picture_of_a_network_names_the_stations_with_most_fills(tmac):
    GAPPY.assign(S05=np.nan).to_csv("in.csv")
    PLACES.rename(index={"S08": "$x^2$"}).to_csv("places.csv")
    tmac("complete", "in.csv", "--coords", "places.csv", "-o", "out.csv", "--patches", "off")
    tmac("plot", "out.log.json", "-o", "out.svg")
    picture = Path("out.svg").read_text()
    assert picture.count(">S05<") == 3
    assert "Filled (%)" in picture and "Estimated error" in picture


def test_a_covariate_that_lacks_a_dimension_is_written_back_in_its_own_shape(tmac):
    height, values = smooth_field((7, 8)), smooth_field((5, 7, 8))
    gappy = np.where(sample(values.shape, 0.8), values, np.nan)
    xr.Dataset({"t": (("time", "y", "x"), gappy), "h": (("y", "x"), height)}).to_netcdf("in.nc")
    tmac("complete", "in.nc", "--var", "t,h", "-o", "out.nc", *SHORT_RUN)
    result = xr.load_dataset("out.nc")
    assert np.array_equal(result.h, height)
    assert result.t.notnull().all()
