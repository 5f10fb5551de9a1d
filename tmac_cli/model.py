"""A fitted model: Python's handle on it, and its file."""

import hashlib
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from tmac_cli.core.state import StateError, from_plain, to_plain
from tmac_cli.errors import InputError
from tmac_cli.formats.base.atomic import check_destinations, replacing
from tmac_cli.formats.base.signatures import Head
from tmac_cli.pipeline import legacy
from tmac_cli.pipeline.legacy import MODEL_VERSION
from tmac_cli.pipeline.saved import Learned

_REMEDY = "Give --model a file that --save-model wrote, or fit the model again."


@dataclass(frozen=True, repr=False)
class Model:
    """From `complete(data, save_model=True).model`. Use it with `complete(new, model=model)`."""

    learned: Learned
    version: int = MODEL_VERSION
    """Of the file that it was read from."""

    def save(self, path: str | PathLike[str]) -> None:
        """As HDF5, with no pickles. It may hold rows of the data: see `describe`."""
        check_destinations({"the model": Path(path)}, [])
        with replacing(Path(path)) as file:
            self.write(file, Path(path).parent)

    def write(self, file: IO[bytes], scratch: Path) -> None:
        from tmac_cli.formats.hdf5.states import write_state

        state = to_plain(self.learned)
        contents = {"model": state, "sha256": _digest(state)}
        write_state(file, "model", MODEL_VERSION, contents, scratch)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        from tmac_cli.formats.hdf5.states import read_state

        Head.read(Path(path))  # names a file that is absent or out of reach
        version, state = read_state(Path(path), "model", _REMEDY)
        if version > MODEL_VERSION:
            raise InputError(
                f"The model {path} has format version {version}, and this tmac reads up to version "
                f"{MODEL_VERSION}. Upgrade tmac."
            )
        try:
            if not isinstance(state, dict) or _digest(state.get("model")) != state.get("sha256"):
                raise StateError("its checksum does not match")
            return cls(from_plain(Learned, legacy.model(version, state["model"]), "model"), version)
        except StateError as error:
            raise InputError(f"The model {path} is damaged: {error}. {_REMEDY}") from error

    def describe(self) -> dict[str, Any]:
        """`rows_of_data` counts the rows of the fitted data that can be read back from it."""
        learned = self.learned
        return {
            "format_version": self.version,
            "shape": learned.shape,
            "axis": learned.axis,
            "is_series": learned.is_series,
            "stages": ["subspaces", *(each.name for each in learned.estimators)],
            "rows_of_data": learned.rows_kept,
            "holdout_rmse": learned.holdout_rmse,
            "columns": [to_plain(each) for each in learned.columns],
        }

    def __repr__(self) -> str:
        found = self.describe()
        return f"Model(shape={found['shape']}, axis={found['axis']}, stages={found['stages']})"


def _digest(state: Any) -> str:
    """HDF5 has no checksum of its own, and a changed number would give wrong fills in silence."""
    if isinstance(state, np.ndarray):
        values = np.ascontiguousarray(state, state.dtype.newbyteorder("<"))
        content = repr(state.shape).encode() + values.tobytes()
    elif isinstance(state, dict | list):
        items = [*map(list, state.items())] if isinstance(state, dict) else state
        content = " ".join(map(_digest, items)).encode()
    else:
        content = ascii(state).encode()
    return hashlib.sha256(content).hexdigest()
