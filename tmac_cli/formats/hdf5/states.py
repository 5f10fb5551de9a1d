"""Checkpoints and saved models: a state of plain values and arrays, in HDF5, with no pickles.

The dataset `state` holds JSON in which {"array": n} and {"source": n} stand for the dataset
`arrays/n`, {"complex": [re, im]} for a number, and {"pairs": [[key, value], …]} for a dict.
"""

import json
from pathlib import Path
from typing import IO, Any

import numpy as np

from tmac_cli.core.sources import InMemory, Source
from tmac_cli.errors import InputError
from tmac_cli.formats.base.atomic import replacing
from tmac_cli.formats.base.isolation import isolated
from tmac_cli.formats.hdf5.access import Dataset, obstacle_to, open_file, walk
from tmac_cli.formats.hdf5.writing import Writer, writing

_MARK = "tmac_{}_format_version"


def write_checkpoint(path: Path, version: int, state: dict[str, Any]) -> None:
    with replacing(path) as file:
        write_state(file, "checkpoint", version, state, path.parent)


def write_state(
    file: IO[bytes], kind: str, version: int, state: dict[str, Any], scratch: Path
) -> None:
    with writing(file, scratch) as writer:
        writer.file.attrs[_MARK.format(kind)] = version
        writer.file.create_group("arrays")
        text = json.dumps(_encode(state, writer))
        writer.reserve("state", InMemory(np.frombuffer(text.encode(), np.uint8)))


def read_checkpoint(path: Path) -> tuple[int, dict[str, Any]]:
    return read_state(
        path, "checkpoint", "Give --checkpoint another name, or delete the file to start again."
    )


def holds_state(path: Path, kind: str) -> bool:
    def look() -> bool:
        with open_file(path) as file:
            return _MARK.format(kind) in file.attrs

    return isolated(path, look)


def read_state(path: Path, kind: str, remedy: str) -> tuple[int, dict[str, Any]]:
    """The state's format version, and the state."""

    def parse() -> tuple[int, dict[str, Any]]:
        with open_file(path) as file:
            version, datasets = int(file.attrs[_MARK.format(kind)]), dict(walk(path, file))
            del datasets["arrays"]
            if any(obstacle_to(dataset) for dataset in datasets.values()):
                raise ValueError("it refers to other files")
            return version, _decode(json.loads(datasets["state"][()].tobytes()), datasets, path)

    try:
        return isolated(path, parse, path.stat().st_size)
    except InputError as error:
        raise InputError(
            f"{path} is not a tmac {kind}, or is damaged, and was left as it is. {remedy}"
        ) from error


def _encode(value: Any, writer: Writer) -> Any:
    if isinstance(value, dict):
        return {"pairs": [[key, _encode(item, writer)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item, writer) for item in value]
    if isinstance(value, np.ndarray | Source):
        number = len(writer.file["arrays"])
        source = value if isinstance(value, Source) else InMemory(value)
        # Stored so that blocks along the source's own axis are long runs.
        fortran = 2 * (source.axis or 0) >= len(source.shape)
        writer.reserve(f"arrays/{number}", source, fortran)
        return {"source": number, "fortran": fortran} if source is value else {"array": number}
    value = value.item() if isinstance(value, np.generic) else value
    return {"complex": [value.real, value.imag]} if isinstance(value, complex) else value


def _decode(value: Any, datasets: dict[str, Any], path: Path) -> Any:
    match value:
        case {"pairs": pairs}:
            return {key: _decode(item, datasets, path) for key, item in pairs}
        case {"array": number}:
            return datasets[f"arrays/{number}"][()]
        case {"source": number, "fortran": fortran}:
            dataset = datasets[f"arrays/{number}"]
            shape = dataset.shape[:: -1 if fortran else 1]
            return Dataset(path, dataset.name, shape, dataset.dtype, fortran, None)
        case {"complex": parts}:
            return complex(*parts)
        case list():
            return [_decode(item, datasets, path) for item in value]
    return value
