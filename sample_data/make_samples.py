"""Make the files in this folder. Needs the extra `bench`, for the data that its packages ship."""

from pathlib import Path

import netCDF4
import nibabel
import numpy as np
import pandas as pd
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter
from skimage.data import astronaut
from tensorly.datasets import load_indian_pines

from tmac_cli.core.sources import InMemory
from tmac_cli.experiments.sampling import random_mask
from tmac_cli.experiments.synthetic import random_tensor
from tmac_cli.formats.base.atomic import Transaction
from tmac_cli.formats.writing import Output

FOLDER = Path(__file__).parent


def save(name, mat_version=None, attributes=None, **arrays):
    destination = Output("sample", FOLDER / name, mat_version, attributes or {})
    with Transaction() as transaction:
        destination.save(transaction, {key: InMemory(array) for key, array in arrays.items()})
        transaction.commit()


def blobs(shape, widths, rng):
    field = gaussian_filter(rng.standard_normal(shape), widths)
    return field / field.std()


def arrays(rng):
    cube = np.asarray(load_indian_pines().tensor)[20:92, 10:82, ::2].astype(np.uint16)
    save("indian_pines.npy", cube=cube)
    mask = random_mask(cube.shape, 0.2, (1, 1, 1), rng)
    np.savez_compressed(FOLDER / "indian_pines_mask.npz", mask=mask)

    truth = random_tensor("gaussian", (16, 18, 20), [3], rng)
    omega = random_mask(truth.shape, 0.4, (1, 1, 1), rng)
    zeroed = np.where(omega, truth, 0)
    save("small_truth.npy", truth=truth)
    save("small.npy", data=np.where(omega, truth, np.nan))
    save("small.npz", data=zeroed, mask=omega)
    save("small_v5.mat", "5", B=zeroed, Omega=omega)
    save("small_v73.mat", "7.3", B=zeroed, Omega=omega)
    packing = {"units": "K", "_FillValue": -9999.0}
    save("small.h5", attributes=packing, temperature=np.where(omega, truth, -9999.0))


def tables(rng):
    """Two weeks of hourly temperatures, with outages."""
    times = pd.date_range("2024-06-01", periods=14 * 24, freq="h", name="time")
    names = ["harbour", "airport", "park", "centre", "hill", "river"]
    daily = np.sin(2 * np.pi * (times.hour.to_numpy()[:, None] - rng.uniform(8, 10, 6)) / 24)
    weather = 2.5 * blobs((len(times), 1), (18, 0), rng) * rng.uniform(0.8, 1.2, 6)
    values = rng.uniform(14, 19, 6) + rng.uniform(2, 5, 6) * daily + weather
    values += 0.15 * rng.standard_normal(values.shape)
    kept = random_mask(values.shape, 0.88, (8, 1), rng) & (rng.random(values.shape) > 0.03)
    wide = pd.DataFrame(np.where(kept, values, np.nan).round(1), times, names)
    wide.to_csv(FOLDER / "stations.csv", date_format="%Y-%m-%d %H:%M")
    long = wide[: 4 * 24].melt(var_name="station", value_name="celsius", ignore_index=False)
    long.dropna().to_csv(FOLDER / "readings.csv", date_format="%Y-%m-%d %H:%M")


def photograph(rng):
    scratches = Image.new("L", (192, 192))
    for _ in range(14):
        points = np.cumsum([rng.uniform(0, 192, 2), *rng.normal(0, 35, (3, 2))], axis=0)
        ImageDraw.Draw(scratches).line(points.ravel().tolist(), fill=255, width=2)
    pixels = np.where(np.atleast_3d(scratches), np.uint8(255), astronaut()[20:212, 130:322])
    Image.fromarray(pixels).save(FOLDER / "photo.png")
    scratches.save(FOLDER / "scratches.png")


def sea(rng):
    """Ten days of sea temperature under clouds, with a coast."""
    shape = (10, 36, 48)
    values = 18 + 1.5 * blobs(shape[1:], 6, rng) + 0.5 * blobs(shape, (2, 5, 5), rng)
    values += 0.05 * rng.standard_normal(shape)
    is_land = blobs(shape[1:], 5, rng) + np.linspace(-2, 2, shape[2]) > 1.2
    is_hidden = is_land | (blobs(shape, (0, 2.5, 2.5), rng) > 0.7)
    axes = {"time": (0, 9), "lat": (35, 38.5), "lon": (-6, -1.3)}
    units = ("days since 2024-06-01", "degrees_north", "degrees_east")
    with netCDF4.Dataset(FOLDER / "sea.nc", "w") as file:
        for (name, ends), length, unit in zip(axes.items(), shape, units, strict=True):
            file.createDimension(name, length)
            file.createVariable(name, "f4", name)[:] = np.linspace(*ends, length)
            file[name].units = unit
        sst = file.createVariable("sst", "f4", tuple(axes), "zlib", fill_value=-999)
        sst[:], sst.units = np.ma.array(values.round(2), mask=is_hidden), "degC"
        file.createVariable("land", "i1", ("lat", "lon"))[:] = is_land


def weather(rng):
    """Four weeks of a simulated weather station, with outages and a marker for gaps."""
    times = pd.date_range("2024-06-01", periods=28 * 24, freq="h", name="time")
    hours, count = times.hour.to_numpy(), len(times)

    def drift(width):
        return blobs((count,), width, rng)

    def noise(size):
        return size * rng.standard_normal(count)

    clear = 1 / (1 + np.exp(-1.5 * drift(10)))
    sun = 850 * np.maximum(np.sin(np.pi * (hours - 5) / 15), 0) * (0.25 + 0.75 * clear)
    air = 16 + 2.5 * drift(30) + (2 + 4 * clear) * np.sin(np.pi * (hours - 9) / 12)
    table = pd.DataFrame(
        {
            "air": (air + noise(0.25)).round(1),
            "humidity": np.clip(
                72 - 3.2 * (air - 16) + 6 * drift(12) + noise(1.5), 20, 100
            ).round(),
            "sun": (sun * (1 + noise(0.06))).round(),
            "pressure": (1014 + 6 * drift(24) + noise(0.1)).round(1),
            "wind_speed": (np.exp(0.9 + 0.4 * drift(5) + sun / 2500 + noise(0.12))).round(1),
            "wind_dir": (340 + 70 * drift(9) + noise(9)).round() % 360,
        },
        times,
    )
    kept = random_mask(table.shape, 0.9, (14, 1), rng) & (rng.random(table.shape) > 0.02)
    table.where(kept, -999).to_csv(
        FOLDER / "weather.csv", float_format="%g", date_format="%Y-%m-%d %H:%M"
    )


def scan(rng):
    """A head-like phantom, with spoiled patches in some slices."""
    shape = (36, 40, 16)
    radius = np.sqrt(sum(x**2 for x in np.ix_(*(np.linspace(-1.15, 1.15, n) for n in shape))))
    tissue = 700 + 150 * np.tanh(2 * blobs(shape, 2.5, rng))
    values = gaussian_filter(tissue * (radius < 1), 0.7) + 30 + 6 * rng.standard_normal(shape)
    is_good = random_mask(shape, 0.9, (4, 5, 1), rng)
    for name, data in (("scan", values * is_good), ("brain_ok", is_good)):
        image = nibabel.Nifti1Image(data.astype(np.int16), np.diag([4.0, 4, 8, 1]))
        nibabel.save(image, FOLDER / f"{name}.nii.gz")


def firms(rng):
    """Twelve made-up firms over twenty years, which share their good and bad years."""
    growth = rng.normal(0.03, 0.05, 20) + rng.normal(0, 0.05, (12, 20))
    sales = np.exp(rng.normal(5, 0.6, (12, 1)) + growth.cumsum(axis=1))
    staff = (
        sales**0.8 * np.exp(rng.normal(0, 0.3, (12, 1)) + rng.normal(0, 0.03, sales.shape))
    ).round()
    rows = pd.MultiIndex.from_product(
        [[*"ABCDEFGHIJKL"], range(2001, 2021)], names=["firm", "year"]
    )
    table = pd.DataFrame({"sales": sales.ravel().round(1), "staff": staff.ravel()}, rows)
    table.where(rng.random(table.shape) > 0.15).to_csv(FOLDER / "firms.csv", float_format="%g")


def entries(rng):
    """12,000 entries of a 200×150×100 tensor of rank 2, and 200 others."""
    shape = (200, 150, 100)
    index = np.unravel_index(rng.choice(np.prod(shape), 12_200, replace=False), shape)
    rows = [rng.normal(0, 1, (length, 2))[at] for length, at in zip(shape, index, strict=True)]
    lines = np.c_[np.transpose(index) + 1, np.prod(rows, axis=0).sum(axis=1)]
    np.savetxt(FOLDER / "known.tns.gz", lines[:12_000], "%d %d %d %.4g")
    np.savetxt(FOLDER / "asked.tns", lines[12_000:], "%d %d %d %.4g")


def mixtures(rng):
    """Samples × excitation × emission, of three made-up dyes."""
    peaks = [
        np.exp(-((np.linspace(0, 1, length)[:, None] - centres) ** 2) / 0.02)
        for length, centres in ((24, [0.2, 0.45, 0.7]), (30, [0.35, 0.8, 0.55]))
    ]
    light = np.einsum("ir,jr,kr->ijk", rng.random((10, 3)) * [3, 2, 1], *peaks)
    light += rng.normal(0, 0.01, light.shape)
    np.save(
        FOLDER / "dyes.npy", np.where(rng.random(light.shape) < 0.6, light, np.nan).astype("f4")
    )


def traces(rng):
    """Time × inline × crossline: three dipping reflections, with half of the traces lost."""
    time, x, y = np.indices((64, 16, 16))
    lags = [
        time - 10 - 1.4 * x - 0.5 * y,
        time - 45 + 1.1 * x - 0.7 * y,
        time - 38 - 0.3 * x + 1.3 * y,
    ]
    waves = sum((1 - lag**2 / 2) * np.exp(-(lag**2) / 4) for lag in lags)  # Ricker wavelets
    waves += rng.normal(0, 0.02, waves.shape)
    np.save(FOLDER / "traces.npy", np.where(rng.random((16, 16)) < 0.5, waves, np.nan).astype("f4"))


def network(rng):
    """Two months of daily temperatures at 30 stations. One has never reported."""
    days = pd.date_range("2024-05-01", periods=60, name="date")
    north, east = rng.integers(60, size=(2, 30))
    heights = (400 + 250 * blobs((60, 60), 6, rng)[north, east]).round().clip(0)
    fronts = 3 * blobs((60, 60, 60), (1, 14, 14), rng)[:, north, east]
    values = 18 + np.arange(60)[:, None] / 12 - 0.0065 * heights + fronts
    values += 0.2 * rng.standard_normal(values.shape)
    kept = random_mask(values.shape, 0.85, (10, 1), rng) & (np.arange(30) != 7)
    names = pd.Index([f"S{n + 1:02}" for n in range(30)], name="station")
    pd.DataFrame(np.where(kept, values, np.nan).round(1), days, names).to_csv(
        FOLDER / "network.csv"
    )
    places = {"lat": 46 + north / 40, "lon": 7 + east / 25, "elevation": heights}
    pd.DataFrame(places, names).round(3).to_csv(FOLDER / "places.csv")


def doses(rng):
    """The response to two drugs at three times, for each drug alone and for equal doses."""
    levels = [0, 1, 3, 10, 30, 100, 300]
    grid = pd.MultiIndex.from_product([[24, 48, 72], levels, levels], names=["hours", "a", "b"])
    table = grid.to_frame(index=False)
    alive = 100 / (1 + table.hours / 48 * (table.a / 40) ** 0.8) / (1 + (table.b / 90) ** 0.8)
    is_run = (table.a == 0) | (table.b == 0) | (table.a == table.b)
    table["viability"] = (alive + rng.normal(0, 0.5, len(table))).round(1).where(is_run)
    table.to_csv(FOLDER / "doses.csv", index=False)


if __name__ == "__main__":
    makers = (arrays, tables, weather, photograph, sea, scan, firms, entries, mixtures, traces)
    for make in (*makers, network, doses):
        make(np.random.default_rng(0))
