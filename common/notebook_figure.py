"""A figure that Jupyter displays without pyplot. Importing this module loads Matplotlib."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A ``Figure`` with a PNG repr; Jupyter displays a plain one only after pyplot has been used.

    It is not registered with pyplot, so it is never displayed twice and need not be closed.
    """

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()
