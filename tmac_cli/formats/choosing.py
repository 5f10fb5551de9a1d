"""Which of a file's variables is meant."""

from tmac_cli.core.problem import check_tensor
from tmac_cli.core.sources import check_limits, is_tensor
from tmac_cli.errors import InputError
from tmac_cli.formats import stacking
from tmac_cli.formats.base.catalog import Catalog
from tmac_cli.formats.base.variable import Standing, Variable

_MASK_NAMES = {"mask", "omega", "observed", "known"}
_COORDINATE_NAMES = {"lat", "lon", "latitude", "longitude"}
_MOST_LISTED = 20


def named(catalog: Catalog, name: str, option: str) -> Variable:
    if variable := catalog.search(name):
        return variable
    if not catalog.format.is_table and (several := stacking.matching(catalog, name)):
        if len(several) == 1:
            return several[0]
        for each in several:
            check_readable(catalog, each)
        return stacking.of_variables(catalog.path, several)
    if not any(variable.name for variable in catalog.variables) and catalog.variables:
        raise InputError(
            f"{catalog.path} has one array, with no name, as {catalog.format.title} files do. "
            f"Drop {option}."
        )
    raise InputError(
        f"{catalog.path} has no variable {name!r}. "
        f"Give {option} one of: {listing(catalog.variables)}."
    )


def choose_tensor(catalog: Catalog, name: str | None, option: str) -> Variable:
    """The one that was named, or the only one that can be meant."""
    if name is not None:
        return named(catalog, name, option)
    tensors = _foremost([v for v in _readable(catalog) if is_tensor(v.shape)])
    data = [v for v in tensors if not _is_mask(v) and _last_name(v) not in _COORDINATE_NAMES]
    data = [v for v in data if not any(_could_flag(v, other) for other in data)]
    series = _foremost([v for v in _readable(catalog) if v.size > 2 and v.dimensions is not list])
    return _only(catalog, data or tensors or series, "tensor", option)


def choose_mask(catalog: Catalog, name: str | None, option: str) -> Variable:
    if name is not None:
        return named(catalog, name, option)
    arrays = [v for v in _readable(catalog) if v.size > 1]
    masks, tensors = filter(_is_mask, arrays), (v for v in arrays if is_tensor(v.shape))
    candidates = _foremost([*masks]) or _foremost([*tensors]) or _foremost(arrays)
    return _only(catalog, candidates, "mask", option)


def companion_masks(catalog: Catalog, tensor: Variable) -> list[Variable]:
    """The logical arrays of the tensor's shape beside it. What tmac wrote has NaN in its gaps."""
    masks = [v for v in _readable(catalog) if _is_mask(v) and _long(v) == _long(tensor)]
    return [v for v in masks if v.name != tensor.name and v.standing >= tensor.standing]


def check_readable(catalog: Catalog, variable: Variable) -> None:
    label = catalog.label(variable)
    if variable.obstacle:
        raise InputError(f"{label} {variable.obstacle}")
    if not (variable.open or variable.parts):
        inside = [v for v in catalog.variables if v.open and v.name.startswith(variable.name)]
        remedy = f"Name an array inside it, such as {inside[0].name}" if inside else ""
        raise InputError(
            f"{label} holds {variable.type} data, not numbers. {remedy or 'Give a numeric array'}."
        )
    check_limits(variable.shape, label)
    if 0 in variable.shape:
        check_tensor(variable.shape, label)


def listing(variables: list[Variable]) -> str:
    """Names and shapes, largest first."""
    largest = sorted(variables, key=lambda v: (not v.is_numeric, -v.size))[:_MOST_LISTED]
    more = len(variables) - len(largest)
    return (", ".join(map(str, largest)) or "nothing") + (f" and {more:,} more" if more else "")


def _only(catalog: Catalog, candidates: list[Variable], role: str, option: str) -> Variable:
    if not candidates:
        # A lone array or a blocked one gets its own, more exact, refusal when it is opened.
        candidates = [v for v in catalog.variables if v.obstacle][:1] or catalog.variables
        if len(candidates) != 1:
            raise InputError(
                f"{catalog.path} holds no {role}: no numeric array with two axes longer than 1. "
                f"It holds {listing(catalog.variables)}. Check the file."
            )
    if len(candidates) > 1:
        raise InputError(
            f"{catalog.path} holds several arrays that could be the {role}: "
            f"{listing(candidates)}. Choose one with {option}."
        )
    return candidates[0]


def _readable(catalog: Catalog) -> list[Variable]:
    return [v for v in catalog.variables if v.is_numeric and v.standing > Standing.NAMED_ONLY]


def _foremost(variables: list[Variable]) -> list[Variable]:
    highest = max((variable.standing for variable in variables), default=None)
    return [variable for variable in variables if variable.standing == highest]


def _last_name(variable: Variable) -> str:
    return variable.name.replace("/", ".").split(".")[-1].lower()


def _is_mask(variable: Variable) -> bool:
    return variable.type == "bool" or _last_name(variable) in _MASK_NAMES


def _could_flag(variable: Variable, tensor: Variable) -> bool:
    """Whether it is a map of bytes that could be repeated over the tensor, as a land mask is."""
    lengths = iter(_long(tensor))
    own = _long(variable)
    is_part = len(own) < len(_long(tensor)) and all(length in lengths for length in own)
    return is_part and variable.type in ("int8", "uint8")


def _long(variable: Variable) -> list[int]:
    return [length for length in variable.shape if length != 1]
