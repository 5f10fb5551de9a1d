"""MATLAB's .mat version 4, which SciPy reads."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from tmac_cli.core.sources import Array, InMemory, Source
from tmac_cli.formats.base.isolation import isolated
from tmac_cli.formats.base.variable import Listing, Variable, check_nesting
from tmac_cli.formats.matlab.common import Origin


def list_variables(path: Path, *_: Any) -> Listing:
    found = isolated(path, partial(scipy.io.whosmat, str(path), False), path.stat().st_size)
    check_nesting(path, 0, len(found))
    variables = []
    for name, lengths, kind in found:
        shape, origin = tuple(map(int, lengths)), Origin(path, "4", name)
        numbers = Variable(name, shape, "float64", partial(_open, path, name), origin=origin)
        variables.append(Variable(name, shape, kind) if kind == "char" else numbers)
    return Listing(variables)


def _open(path: Path, name: str) -> Source:
    def load() -> Array:
        value: Any = scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]
        value = value if isinstance(value, np.ndarray) else value.toarray()
        return value.astype(complex if value.dtype.kind == "c" else float, copy=False)

    return InMemory(isolated(path, load, path.stat().st_size), unstreamable=str(path))
