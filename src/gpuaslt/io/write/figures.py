"""What all pictures share."""

import io
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import InputError
from .files import MAKER, PICTURE_SUFFIXES, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# They can be told apart on white and on the viewer's dark page, which takes them from /v1/info.
SOURCE_COLOURS = ("#2f9bea", "#35b558", "#ec5fb0", "#9b7bf2", "#14b8b0", "#c9a400", "#ef5b4f", "#8a97a8")
FURTHER_FONTS = ("Noto Sans CJK SC", "Noto Sans CJK JP", "Noto Sans Devanagari", "Microsoft YaHei", "Arial Unicode MS")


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


def set_title(figure: "Figure", text: str) -> None:
    """For users' text. What cannot be printed is replaced, and so is what no font of this machine has."""
    from matplotlib import font_manager, rcParams

    installed = {font.name for font in font_manager.fontManager.ttflist}
    families = [*rcParams["font.family"], *(name for name in FURTHER_FONTS if name in installed)]
    paths = [font_manager.findfont(font_manager.FontProperties(family=[name])) for name in families]
    drawable = {code for path in paths for code in font_manager.get_font(path).get_charmap()}
    letters = unicodedata.normalize("NFC", text)
    shown = "".join(one if one.isprintable() and ord(one) in drawable else "\ufffd" for one in letters)
    figure.suptitle(shown, parse_math=False, family=families)


def save_figure(figure: "Figure", path: Path) -> None:
    is_jpeg = path.suffix.lower() in (".jpg", ".jpeg")
    signature: dict[str, Any] = {"pil_kwargs": {"comment": MAKER}} if is_jpeg else {"metadata": {"Creator": MAKER}}
    with replacing(path) as scratch:
        figure.savefig(scratch, **signature)
