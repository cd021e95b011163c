"""Shows views in a notebook as small, self-contained HTML that needs neither network nor kernel."""

import base64
import io
import json
import uuid
from importlib.resources import files

import holoviews as hv
import numpy as np
from bokeh.embed import json_item
from bokeh.models import GlyphRenderer, Image, ImageRGBA, ImageURL, Plot, Toolbar
from bokeh.settings import settings
from IPython import get_ipython
from IPython.display import HTML, display
from PIL import Image as Picture


def enable() -> None:
    """Load BokehJS into the running notebook, and draw every HoloViews object with it from now on."""
    shell = get_ipython()
    if shell is None:
        return
    settings.perform_document_validation = False  # it warns of every plot that is sized by its frame
    # Bokeh's own loader would add Panel's scripts, which ask a server for more.
    library = (files("bokeh") / "server/static/js/bokeh.min.js").read_text(encoding="utf-8")
    display(HTML(f"<script>{library}\nBokeh.set_log_level('warn');</script>"))
    shell.display_formatter.mimebundle_formatter.for_type(
        hv.core.Dimensioned, lambda view: {"text/html": to_html(view)}
    )


def to_html(view: hv.core.Dimensioned) -> str:
    """A view as an element and the script that draws it."""
    figure = hv.render(view, backend="bokeh")
    for toolbar in figure.select({"type": Toolbar}):
        toolbar.update(autohide=True, logo=None, active_scroll=None)  # the wheel scrolls the page
    for plot in figure.select({"type": Plot}):
        plot.output_backend = "canvas"  # browsers allow a page only a few WebGL contexts
        plot.frame_align = False  # or a neighbour's wide tick labels push the legend off the canvas
        for renderer in plot.select({"type": GlyphRenderer}):
            if isinstance(renderer.glyph, ImageRGBA):
                _compress_colours(renderer, flipped=plot.y_range.start > plot.y_range.end)
            elif isinstance(renderer.glyph, Image):
                _round_values(renderer)
    target = f"plot-{uuid.uuid4().hex}"
    item = json.dumps(json_item(figure, target), separators=(",", ":")).replace("<", "\\u003c")
    return f'<div class="plot" id="{target}"></div><script>Bokeh.embed.embed_item({item})</script>'


def data_url(rgba: np.ndarray) -> str:
    """(rows, columns, 4) bytes as a WebP picture. Small ones are enlarged, so that pixels stay sharp."""
    zoom = max(1, 400 // max(rgba.shape[:2]))
    buffer = io.BytesIO()
    picture = Picture.fromarray(rgba.repeat(zoom, axis=0).repeat(zoom, axis=1))
    picture.save(buffer, "WEBP", quality=88, method=1, lossless=zoom > 2)
    return "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode()


def _compress_colours(renderer: GlyphRenderer, *, flipped: bool) -> None:
    """Raw pixels take ten times the room of a picture."""
    data = renderer.data_source.data
    packed = np.ascontiguousarray(data["image"][0])
    rgba = packed.view("u1").reshape(*packed.shape, 4)
    x, y, width, height = (data[key][0] for key in ("x", "y", "dw", "dh"))
    renderer.data_source.data = {"url": [data_url(rgba if flipped else rgba[::-1])]}
    centre = {"x": x + width / 2, "y": y + height / 2}
    glyph = ImageURL(url="url", w=width, h=height, anchor="center", **centre)
    renderer.update(glyph=glyph, nonselection_glyph=None, selection_glyph=None, muted_glyph=None)


def _round_values(renderer: GlyphRenderer) -> None:
    """Bokeh compresses arrays; a few hundred levels over the colour bar compress well and look the same."""
    mapper = renderer.glyph.color_mapper
    values = np.asarray(renderer.data_source.data["image"][0], dtype="f4")
    if mapper.low is not None and mapper.high is not None and mapper.high > mapper.low:
        step = np.float32(2.0 ** np.floor(np.log2((mapper.high - mapper.low) / 256)))
        renderer.data_source.data["image"] = [np.round(values / step) * step]
