"""What all pictures share."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from .files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg")
# They can be told apart on white and on the viewer's dark page, which takes them from /v1/info.
SOURCE_COLOURS = ("#2f9bea", "#35b558", "#ec5fb0", "#9b7bf2", "#14b8b0", "#c9a400", "#ef5b4f", "#8a97a8")


def colour_of(source: int) -> str:
    return SOURCE_COLOURS[(source - 1) % len(SOURCE_COLOURS)]


def check_picture(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"a picture's name must end in {', '.join(PICTURE_SUFFIXES)}, and {path} does not")


def new_figure(width: float, height: float, shown: bool = False) -> "Figure":
    """One that is to be `shown` belongs to pyplot, which opens windows and draws in notebooks."""
    from matplotlib.figure import Figure

    options: dict[str, Any] = {"figsize": (width, height), "dpi": 110, "layout": "constrained"}
    if not shown:
        return Figure(**options)
    from matplotlib import pyplot

    class ShownOnce(Figure):
        def _ipython_display_(self) -> None:
            """As a cell's value, it would be drawn a second time at the end of the cell."""
            from IPython.display import display_png

            pyplot.close(self)
            self.savefig(picture := io.BytesIO(), format="png")
            display_png(picture.getvalue(), raw=True)

    return pyplot.figure(FigureClass=ShownOnce, **options)


def save_figure(figure: "Figure", path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch)
