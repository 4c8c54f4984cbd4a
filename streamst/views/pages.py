"""Self-contained HTML pages: one file, with its styles and pictures inside, that may fetch nothing."""

import base64
import io
import warnings
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

from streamst.views.figures import keep_literal

_DPI = 150
# A picture of more bytes, such as a fine map, is cut to 256 colours, which takes a third of the room.
_LARGE = 150_000
# Past this level zlib takes twice the time, to save a tenth of the room.
_PNG: dict[str, Any] = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}


@dataclass(frozen=True)
class Picture:
    """A figure as a PNG, for the macro `pictures` of parts.html. `reading` is one sentence on how to read it."""

    title: str
    reading: str
    source: str
    width: int
    height: int

    @classmethod
    def of(cls, figure: Figure, title: str, reading: str) -> "Picture":
        keep_literal(figure)
        image = io.BytesIO()
        with warnings.catch_warnings():
            # The font lacks some scripts, but the title, which the browser sets, has the name in full.
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support|constrained_layout")
            if engine := figure.get_layout_engine():
                engine.execute(figure)
            # The layout can push labels off the edge beside a map, whose aspect is fixed.
            figure.set_layout_engine(None)
            whole = Bbox.union([figure.bbox_inches, figure.get_tightbbox().padded(0.03)])
            figure.savefig(image, format="png", dpi=_DPI, bbox_inches=whole, **_PNG)
        if image.tell() > _LARGE:
            colours, image = Image.open(image).convert("RGB"), io.BytesIO()
            colours.quantize(256, Image.Quantize.MEDIANCUT).save(image, "png")
        width, height = (int(_DPI * inches) for inches in whole.size)
        return cls(
            title, reading, f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}", width, height
        )


def render(template: str, **values: Any) -> str:
    """Fill a template that extends page.html. Every value is escaped. Save it with `archives.write_page`."""
    return _environment().get_template(template).render(version=version("streamst"), **values)


@cache
def _environment() -> Environment:
    loader = PackageLoader("streamst.views")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
