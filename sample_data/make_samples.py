"""Make the files in this folder. Needs the extra `bench`, for the cube that TensorLy ships."""

from pathlib import Path

import numpy as np
from tensorly.datasets import load_indian_pines

from tmac_cli.core.sources import InMemory
from tmac_cli.experiments.sampling import random_mask
from tmac_cli.experiments.synthetic import random_tensor
from tmac_cli.formats.writing import Destination

FOLDER = Path(__file__).parent


def save(name, mat_version=None, attributes=None, **arrays):
    destination = Destination("sample", FOLDER / name, mat_version, attributes or {})
    with destination.path.open("w+b") as file:
        destination.write(file, {key: InMemory(array) for key, array in arrays.items()})


def main():
    rng = np.random.default_rng(0)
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


if __name__ == "__main__":
    main()
