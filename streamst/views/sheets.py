"""Figures that owe nothing to pyplot or to matplotlib's global settings."""

import io
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text


class NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has started. It shows this one regardless."""

    def __init__(self, **options: Any) -> None:
        super().__init__(layout="constrained", **options)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """The layout can push labels off the edge beside a map, whose aspect is fixed, so the edge follows them."""
        options.setdefault("bbox_inches", "tight")
        super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panel(height: float = 3.6, width: float = 5.8) -> tuple[Figure, Axes]:
    """A figure of one picture, in inches, whose lettering can still be read on a telephone."""
    figure = NotebookFigure(figsize=(width, height))
    return figure, figure.add_subplot()


def keep_literal(drawn: Artist) -> None:
    """Names and units are the user's, and a dollar sign in them is not mathematics."""
    for text in drawn.findobj(Text):
        text.set(parse_math=False, usetex=False)
