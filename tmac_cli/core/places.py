"""Where things are: a point for each slice of an axis, such as each station of a network."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError

_EARTH_RADIUS = 6371.0  # km
_SPELLINGS = {
    "lat": "lat latitude lats latitud breite degrees_north degree_north degree_n degrees_n",
    "lon": "lon long lng longitude lons longitud degrees_east degree_east degree_e degrees_e",
    "x": "x easting east utm_x utmx x_coord xcoord projection_x_coordinate",
    "y": "y northing north utm_y utmy y_coord ycoord projection_y_coordinate",
    "height": "elevation elev altitude alt height z surface_altitude",
}


class Attached(NamedTuple):
    """Numbers that a file gives for each slice of an axis, and that may be a coordinate."""

    role: str
    values: Array


@dataclass(frozen=True)
class Places:
    """Arrays have an item for each slice, with NaN where its place is unknown."""

    names: tuple[str, ...]
    """Of the coordinates, as the file spells them."""
    east: Array
    north: Array
    is_on_sphere: bool
    """Whether they are a longitude and a latitude, in degrees."""
    heights: Array | None = None

    def taken(self, indices: Array) -> "Places":
        """Return the places of these slices. The index -1 has none."""

        def take(values: Array) -> Array:
            return np.append(values, np.nan)[indices]

        heights = None if self.heights is None else take(self.heights)
        return replace(self, east=take(self.east), north=take(self.north), heights=heights)

    @property
    def points(self) -> Array:
        """Slices × coordinates, between which the straight distance is the one that matters."""
        return (
            on_sphere(self.north, self.east) if self.is_on_sphere else np.c_[self.east, self.north]
        )

    @classmethod
    def among(cls, columns: dict[str, Attached]) -> Self | None:
        """Find a pair of coordinates among some named numbers, if there is one."""
        found = {each.role: name for name, each in reversed(columns.items())}
        for east, north in (("lon", "lat"), ("x", "y")):
            if east in found and north in found:
                names = tuple(found[each] for each in (east, north, "height") if each in found)
                own = [np.asarray(columns[name].values, float) for name in names]
                own = [np.where(np.isinf(each), np.nan, each) for each in own]
                return cls(names, own[0], own[1], east == "lon", *own[2:])
        return None

    def check(self) -> None:
        """Refuse degrees that no place on Earth has."""
        pairs = ((self.names[1], self.north, 90), (self.names[0], self.east, 360))
        for name, values, most in pairs if self.is_on_sphere else ():
            if len(beyond := values[np.abs(values) > most]):
                raise InputError(
                    f"The coordinate {name} holds {beyond[0]:g}, and degrees go from -{most} to "
                    f"{most}. Swap or correct the coordinates, name them x and y if they are not "
                    "degrees, or give --coords none."
                )


def role_of(name: str, attributes: dict[str, Any] | None = None) -> str:
    """Say whether a variable is a `lat`, `lon`, `x`, `y` or `height`, by its attributes or name."""
    declared = (str((attributes or {}).get(key, "")) for key in ("standard_name", "units"))
    for text in (*declared, name.rpartition("/")[2]):
        whole = re.sub(r"\s*[(\[].*", "", text).strip().lower().replace(" ", "_")
        bare = re.sub(r"^(station|site|stn|decimal|dec)_?|_(m|km|ft|deg|dd|degrees|va)$", "", whole)
        for role, words in _SPELLINGS.items():
            if {whole, bare} & {*words.split()}:
                return role
    return ""


def on_sphere(latitudes: Array, longitudes: Array) -> Array:
    """Return points in space, in km. Chords have no seam at the date line, and none at a pole."""
    north, east = np.radians(latitudes), np.radians(longitudes)
    parts = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return _EARTH_RADIUS * np.stack(parts, axis=-1)
