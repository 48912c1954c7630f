"""What all figures share: the page, images with a colour bar, titles, and saving."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from ..errors import P1640Error
from ..headers import from_card_text, printable
from ..io.atomic import PathLike, atomic_path

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class Page(Figure):
    """A figure that needs no pyplot, and yet shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def page(rows: int, columns: int, title: str, *, cell: tuple[float, float] = (4.4, 3.7)) -> tuple[Figure, Any]:
    """A figure, and its axes in a flat array."""
    figure = Page(figsize=(columns * cell[0], rows * cell[1] + 0.4), layout="constrained")
    figure.suptitle(as_text(title))
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def as_text(text: object) -> str:
    """Keep a user's dollar signs from being taken for mathematics."""
    return printable(from_card_text(text)).replace("$", r"\$")


def title_of(meta: Any, kind: str) -> str:
    return ", ".join(str(part) for part in (meta.get("OBJECT"), meta.get("DATE-OBS"), kind) if part)


def scale_for(values: np.ndarray, style: str = "range") -> Normalize:
    """``light``: square root from zero; ``signed``: even about zero; ``range``: linear without the outliers."""
    sample = values.ravel()[:: values.size // 300_000 + 1]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return Normalize(0, 1)
    if style == "light":
        return PowerNorm(0.5, 0, max(np.percentile(sample, 99.95), 1e-30))
    if style == "signed":
        reach = max(np.percentile(np.abs(sample), 99.5), 1e-30)
        return Normalize(-reach, reach)
    return Normalize(*np.percentile(sample, (0.5, 99.5)))


def show(axes: Axes, values: np.ndarray, title: str, unit: object = "", style: str = "range", **options: Any) -> None:
    """An image with its origin below, grey where it has no value, and with a colour bar unless ``unit`` is None."""
    colours = colormaps[{"light": "inferno", "signed": "RdBu_r", "range": "viridis"}[style]].with_extremes(bad="0.75")
    options.setdefault("norm", scale_for(values, style))
    drawn = axes.imshow(values, origin="lower", cmap=colours, **options)
    axes.set_title(title, fontsize="medium")
    if unit is not None:
        axes.figure.colorbar(drawn, ax=axes, label=str(unit), shrink=0.85)


def save_figure(figure: Figure, path: PathLike, *, overwrite: bool = False) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise P1640Error(f"{path}: a picture is written as {', '.join(_FORMATS)}; use one of those endings")
    with atomic_path(path, overwrite=overwrite) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(temporary, dpi=100)
