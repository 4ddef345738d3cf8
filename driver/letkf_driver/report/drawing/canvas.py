"""Maps. Pixels are interpolated as observations are, so every kind of grid is drawn alike."""

import base64
import io
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import PIL.Image
from matplotlib import colormaps
from scipy.sparse import csr_array

from letkf_driver.report.drawing.coasts import coast_path
from letkf_driver.report.drawing.plots import (
    ANALYSIS,
    BACKGROUND,
    Image,
    Line,
    Plot,
    Stroke,
    curves,
)
from letkf_driver.report.drawing.scales import Scale, latitude, longitude, number, with_units
from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid, Stencil
from letkf_mpi.grid.mesh import Mesh

PIXELS = 120_000
BANDS = 25
"""Odd, so that zero lies in the middle of a white one."""

Kind = Literal["signed", "size", "value", "count"]
_COLOUR_MAPS = {
    "signed": ("RdBu_r", 0.0),
    "size": ("YlGnBu", 0.0),
    "value": ("viridis", 0.0),
    "count": ("magma_r", 0.25),  # its palest end would be lost against the ground
}


class Canvas:
    """A rectangle round a grid, in its own x and y or in longitude and latitude."""

    def __init__(self, grid: Grid, units: str, wet: np.ndarray) -> None:
        self.grid, self._wet = grid, wet
        x, y = (values[np.isfinite(grid.x + grid.y)] for values in (grid.x, grid.y))
        self.x = Scale.over(x, with_units("x", units), margin=0)
        self.y = Scale.over(y, with_units("y", units), margin=0)
        squeeze = 1.0
        if grid.space.spherical:
            self.x = Scale(*_longitudes(x), degrees=longitude)
            self.y = replace(self.y, label="", degrees=latitude)
            squeeze = np.cos(np.radians(self.y.start + self.y.end) / 2)
        aspect = squeeze * (self.x.end - self.x.start) / (self.y.end - self.y.start)
        self.aspect = float(np.clip(aspect, 0.8, 3))
        self.is_line = np.ptp(x) == 0 or np.ptp(y) == 0
        self._upright = np.ptp(y) > 0

    def field(self, values: np.ndarray) -> np.ndarray:
        """Pixels from columns. One is blank where most of its weight falls on land."""
        wet = np.isfinite(values)
        weight = self._weights @ wet.astype(float)
        pixels = self._weights @ np.where(wet, values, 0.0) / np.where(weight > 0.5, weight, np.nan)
        return pixels.reshape(self._shape(PIXELS))

    def boxes(self, x: np.ndarray, y: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The mean of the values in each box, or else the number of points; NaN if it has none."""
        shape = self._shape(int(np.clip(len(x) / 8, 3000, 20_000)))
        box = self._box(x, y, shape)
        inside, size = box >= 0, shape[0] * shape[1]
        count = np.bincount(box[inside], minlength=size).astype(float)
        count[count == 0] = np.nan
        if values is None:
            return count.reshape(shape)
        return (np.bincount(box[inside], values[inside], size) / count).reshape(shape)

    def map(self, title: str, images: Sequence[Image], note: str = "") -> Plot:
        return Plot(
            title, self.x, self.y, note, images=images, aspect=self.aspect, coast=self._coast
        )

    def points(
        self,
        title: str,
        x: np.ndarray,
        y: np.ndarray,
        values: np.ndarray | None,
        label: str,
        kind: Kind = "signed",
    ) -> Plot:
        """Where scattered points are; or the mean of their values."""
        boxes = self.boxes(x, y, values)
        if not self.is_line:
            image = paint(boxes, "count" if values is None else kind, label)
            return replace(self.map(title, [image]), ground=self._ground)
        axis, boxes = self.y if self._upright else self.x, boxes.ravel()
        line = Line("", boxes, ANALYSIS, "points")
        up = Scale.over(np.append(boxes, 0), label)
        return curves(title, axis, _centres(axis, len(boxes)), [line], up)

    def dots(self, x: np.ndarray, y: np.ndarray, label: str) -> Stroke:
        """Small marks at these positions, to lay over a map."""
        places = np.unique(
            np.round([self.x.place(self._east(x)), 100 - self.y.place(y)], 1), axis=1
        )
        return Stroke(label, "".join(f"M{a:g} {b:g}h0" for a, b in places.T), BACKGROUND, "dots")

    def line(self, title: str, values: np.ndarray, label: str, note: str = "") -> Plot:
        """A field on a grid that has only one axis."""
        axis, at = (self.y, self.grid.y) if self._upright else (self.x, self._east(self.grid.x))
        order = np.argsort(at)
        return curves(title, axis, at[order], [Line("", values[order], ANALYSIS)], label, note)

    @cached_property
    def _coast(self) -> str:
        return coast_path(self.x, self.y) if self.grid.space.spherical else ""

    @cached_property
    def _ground(self) -> str:
        """The shape of the grid and its coasts, to lay points on."""
        outside = np.isnan(self.field(np.where(self._wet, 1.0, np.nan)))
        return _png(outside, np.array([[238, 240, 243]], np.uint8))

    @cached_property
    def _weights(self) -> csr_array:
        """(pixel, column)"""
        grid, (rows, width) = self.grid, self._shape(PIXELS)
        kept, box = np.arange(grid.x.size), self._box(grid.x, grid.y, (rows, width))
        if isinstance(grid, Mesh) and grid.x.size > PIXELS:  # a point in each pixel is enough
            kept = np.unique(box, return_index=True)[1]
            grid = Mesh(grid.x[kept], grid.y[kept], grid.space)
        x, y = np.meshgrid(_centres(self.x, width), _centres(self.y, rows))
        try:
            stencil = grid.stencil(x.ravel(), y.ravel())
        except InputError:  # too few points to join, so each colours only its own pixel
            column = np.full(x.size + 1, -1)
            column[box[kept]] = np.arange(len(kept))
            stencil = Stencil.of(column[:-1, None], 1.0 * (column[:-1, None] >= 0))
        entries = stencil.weight, kept[stencil.column], stencil.start
        return csr_array(entries, shape=(x.size, self.grid.x.size))

    def _shape(self, size: int) -> tuple[int, int]:
        if self.is_line:
            return (200, 1) if self._upright else (1, 200)
        return round((size / self.aspect) ** 0.5), round((size * self.aspect) ** 0.5)

    def _box(self, x: np.ndarray, y: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """The number of each point's box; -1 outside."""
        across, up = self.x.place(self._east(x)) / 100, self.y.place(y) / 100
        if self.is_line:
            across, up = (np.zeros(len(x)), up) if self._upright else (across, np.zeros(len(x)))
        inside = (abs(across - 0.5) < 0.5001) & (abs(up - 0.5) < 0.5001)
        row, column = (np.clip(np.floor(v * n), 0, n - 1) for v, n in zip((up, across), shape))
        return np.where(inside, row * shape[1] + column, -1).astype(int)

    def _east(self, x: np.ndarray) -> np.ndarray:
        west = self.x.start - 1e-6
        with np.errstate(invalid="ignore"):
            return (x - west) % 360 + west if self.grid.space.spherical else x


def paint(
    pixels: np.ndarray,
    kind: Kind,
    label: str,
    extremes: np.ndarray | None = None,
    shared: np.ndarray | None = None,
) -> Image:
    """The first row is at the bottom. The remark gives the range of `extremes`, or the pixels'.

    The colours span the pixels; or `shared`, for several images that are to be compared.
    """
    known = np.isfinite(pixels)
    bar = _colour_scale(
        pixels[known] if shared is None else shared[np.isfinite(shared)], kind, label
    )
    bands = np.where(known, np.clip(bar.place(pixels) * BANDS / 100, 0, BANDS - 1), BANDS)
    name, first = _COLOUR_MAPS[kind]
    palette = colormaps[name](np.linspace(first, 1, BANDS), bytes=True)[:, :3]
    values = pixels if extremes is None else extremes
    values = values[np.isfinite(values)].astype(float)
    remark = (
        f"range {number(values.min(), 4)} to {number(values.max(), 4)}"
        if values.size
        else "no values"
    )
    colours = [f"#{colour.tobytes().hex()}" for colour in palette]
    return Image(_png(bands, palette), bar, colours, remark)


def _png(indices: np.ndarray, palette: np.ndarray) -> str:
    """The index after the palette's last is transparent."""
    image, png = PIL.Image.fromarray(indices[::-1].astype(np.uint8)), io.BytesIO()
    image.putpalette(palette.tobytes() + bytes(3))
    image.save(png, "PNG", transparency=len(palette))
    return base64.b64encode(png.getvalue()).decode()


def _colour_scale(values: np.ndarray, kind: Kind, label: str) -> Scale:
    """A few outliers are left beyond its ends, lest they wash out the rest."""
    if kind == "count":
        most = values.max(initial=2)
        return Scale(1, most, label, log=most > 30, whole=True)
    if kind != "signed":
        return Scale.over(
            np.percentile(values, [0.2, 99.8]) if values.size else [], label, margin=0
        )
    sizes = np.abs(values[values != 0])
    end = float(np.percentile(sizes, 99.8 if sizes.size > 20_000 else 98)) if sizes.size else 1.0
    return Scale(-end, end, label)


def _longitudes(x: np.ndarray) -> tuple[float, float]:
    """West and east: a regional grid is cut at its widest gap, wherever its own numbers wrap."""
    around = np.unique(x % 360)
    gaps = np.diff(around, append=around[0] + 360)
    if len(gaps) == 1:
        return around[0] - 1, around[0] + 1
    if gaps.max() < max(3, 1.5 * np.median(gaps)):
        return (-180, 180) if x.min() < -10 else (0, 360)
    west = around[(gaps.argmax() + 1) % len(gaps)]
    return west, west + 360 - gaps.max()


def _centres(axis: Scale, count: int) -> np.ndarray:
    return axis.start + (axis.end - axis.start) * (np.arange(count) + 0.5) / count
