"""A map's sources as a table, and as a page that stands alone."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np

from ..._types import Floats
from ...results.frames import Fault
from .figures import colour_of, new_figure
from .files import MAKER
from .map_context import Context

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SPECTRA, SPECTRUM_RANGE_DB = 12, 40
STYLE = """body { font: 15px/1.4 system-ui, sans-serif; max-width: 900px; margin: 2em auto; padding: 0 1em; }
img { max-width: 100%; } div { overflow-x: auto; } table { border-collapse: collapse; }
td, th { padding: 2px 8px; text-align: right; border-bottom: 1px solid #ddd; } h1 { overflow-wrap: anywhere; }"""


def table_text(sources: dict[str, Floats], bands_hz: Floats) -> str:
    return "".join(",".join(row) + "\n" for row in _rows(sources, bands_hz))


def report_page(context: Context, picture: "Figure", sources: dict[str, Floats], warnings: Sequence[Fault]) -> str:
    plan, (heading, *rows) = context.plan, _rows(sources, context.plan.bands.nominal_hz)
    settings = {
        "Microphones": len(plan.array),
        "Sample rate": f"{plan.sample_rate:g} Hz",
        "Transform": f"{plan.length} samples, with a Hann window",
        "Points": " by ".join(str(count) for count in plan.lattice.searched.shape if count > 1),
        "Speed of sound": f"{plan.speed_of_sound:g} m/s",
        "Full scale": "not calibrated" if context.full_scale_db is None else f"{context.full_scale_db:g} dB SPL",
        "Method": f"CLEAN-SC, in gpuaslt {version('gpuaslt')}",
    }
    faults = "".join(f"<p>{escape(fault.message)}</p>" for fault in warnings)
    return f"""<!doctype html>
<!-- {MAKER} -->
<html lang="en"><meta charset="utf-8"><title>{escape(context.title)}</title><style>{STYLE}</style>
<h1>{escape(context.title)}</h1>
{_image(picture, "the map")}
<h2>Sources</h2>
<p>Levels are in {context.unit}, as heard at the array's centre, in all and in each band. Positions are in metres.</p>
<div><table>{_cells([_in_words(name) for name in heading], "th")}
{"".join(map(_cells, rows))}</table></div>
{_image(_spectra(context, sources["band_levels_db"][:MOST_SPECTRA]), "the spectra of the sources") if rows else ""}
<h2>The input</h2>
{faults or "<p>The checks of the channels found no fault.</p>"}
<h2>Settings</h2>
<table>{"".join(_cells([name, str(value)]) for name, value in settings.items())}</table>
</html>
""".encode(errors="replace").decode()


def _rows(sources: dict[str, Floats], bands_hz: Floats) -> list[list[str]]:
    """The first is the heading. A band in which a source has no sound is empty."""
    columns = {name: values for name, values in sources.items() if values.ndim == 1}
    columns |= {f"level_db_{hertz:g}_hz": levels for hertz, levels in zip(bands_hz, sources["band_levels_db"].T)}
    texts = [
        [f"{value:.{3 if name in 'xyz' else 1}f}" if np.isfinite(value) else "" for value in values]
        for name, values in columns.items()
    ]
    return [["source", *columns], *([str(number), *row] for number, row in enumerate(zip(*texts), 1))]


def _in_words(column: str) -> str:
    return column.removeprefix("level_db_").replace("_hz", " Hz").replace("_db", "").replace("_deg", " (\u00b0)")


def _cells(texts: Iterable[str], tag: str = "td") -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"


def _image(figure: "Figure", description: str) -> str:
    figure.savefig(picture := io.BytesIO(), format="png")
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'


def _spectra(context: Context, levels_db: Floats) -> "Figure":
    bands_hz, columns = context.plan.bands.nominal_hz, min(len(levels_db), 3)
    rows, floor = -(-len(levels_db) // columns), max(levels_db.max(), -300) - SPECTRUM_RANGE_DB
    figure = new_figure(8, 0.5 + 1.7 * rows)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for number, (panel, levels) in enumerate(zip(panels, levels_db), 1):
        panel.bar(range(len(levels)), (levels - floor).clip(0), bottom=floor, color=colour_of(number))
        ticks = range(0, len(levels), -(-len(levels) // 4))
        panel.set(title=f"source {number}", xticks=ticks, xticklabels=[f"{bands_hz[tick]:.0f}" for tick in ticks])
    for panel in panels[len(levels_db) :]:
        panel.remove()
    figure.supxlabel("band (Hz)", fontsize="medium")
    figure.supylabel(context.unit, fontsize="medium")
    return figure
