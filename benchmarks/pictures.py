"""The pictures in the README and the guide, from the sample data."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import netCDF4
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

SAMPLES = Path(__file__).parents[1] / "sample_data"
_DAY = 4


def run(folder: Path) -> Iterator[str]:
    def tmac(line: str) -> None:
        words = [str(SAMPLES / w) if (SAMPLES / w).is_file() else w for w in line.split()]
        subprocess.run([sys.executable, "-m", "tmac_cli", *words, "-q"], cwd=folder, check=True)

    tmac("complete weather.csv --missing-value -999 -o filled.csv --uncertainty errors.csv")
    tmac("plot filled.log.json -o plot.png --columns air,sun,wind_dir --to 2024-06-14")
    tmac("complete photo.png --mask scratches.png --invert-mask -o mended.png")
    tmac("complete sea.nc --fill-region-var land --invert-fill-region -o clear.nc")

    figure = Figure(figsize=(9, 2.25), layout="constrained")
    panels = figure.subplots(1, 4, width_ratios=[1, 1, 4 / 3, 4 / 3])
    for axes, path in zip(panels, (SAMPLES / "photo.png", folder / "mended.png"), strict=False):
        axes.imshow(Image.open(path))
    for axes, path in zip(panels[2:], (SAMPLES / "sea.nc", folder / "clear.nc"), strict=True):
        with netCDF4.Dataset(path) as file:
            sea, land = file["sst"][_DAY], file["land"][:]
        axes.imshow(sea, cmap=matplotlib.colormaps["viridis"], clim=(14, 22), origin="lower")
        axes.imshow(np.ma.masked_equal(land, 0), cmap="gray", clim=(0, 2), origin="lower")
    for axes, title in zip(panels, ("scratched", "mended", "under clouds", "filled"), strict=True):
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(folder / "before_after.png", dpi=100)
    yield f"Drew plot.png and before_after.png in {folder}."
