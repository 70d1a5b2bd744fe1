"""The places of the rows, from their latitudes and longitudes."""

from __future__ import annotations

import re

import numpy as np
from scipy.spatial import cKDTree

from ivboot._dependence.factor import Factor
from ivboot._dependence.spatial import Spatial
from ivboot._errors import InputError
from ivboot._input.data.rows import Rows
from ivboot.vcov import Conley

_LATITUDE, _LONGITUDE = (
    re.compile(rf"(?<![a-z])({words})(?![a-z])", re.IGNORECASE)
    for words in ("lat|latitude", "lon|long|lng|longitude")
)


def read(vcov: Conley, problem: object, rows: Rows, source: object) -> tuple[Spatial, tuple[()]]:
    north, east = rows.columns.of_vcov["latitude"], rows.columns.of_vcov["longitude"]
    for column in (north, east):
        column.require_numbers("coordinates", "Give decimal degrees.")
    latitude, longitude = rows.numbers(north), rows.numbers(east)
    swap = f'Give latitude="{east.name}" and longitude="{north.name}".'
    if north is east:
        raise InputError(f'"{north.name}" is both the latitude and the longitude.', "Give two columns.")
    if _LONGITUDE.search(north.name) and _LATITUDE.search(east.name):
        raise InputError(f'The latitude "{north.name}" and the longitude "{east.name}" seem swapped.', swap)
    fits_swapped = np.abs(longitude).max() <= 90 and np.abs(latitude).max() <= 360
    for kind, column, values, low, high in (
        ("latitude", north, latitude, -90, 90),
        ("longitude", east, longitude, -180, 360),
    ):
        if (outside := (values < low) | (values > high)).any():
            place = int(np.argmax(outside))
            raise InputError(
                f'The {kind} "{column.name}" is {values[place]:g} in {rows.label(place)}, which is not '
                f"between {low} and {high}.",
                f"The two seem swapped. {swap}"
                if fits_swapped
                else "Give decimal degrees, or make it missing.",
            )
    places, codes = np.unique(latitude + 1j * (longitude % 360), return_inverse=True)
    up, around = np.radians(places.real), np.radians(places.imag)
    points = np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    order = cKDTree(points).indices  # neighbours then lie close in memory, which makes the sums quicker
    place_of_row = Factor(f"{north.name} and {east.name}", np.argsort(order)[codes], len(places))
    return Spatial(rows.count, float(vcov.cutoff), vcov.kernel, place_of_row, points[order]), ()
