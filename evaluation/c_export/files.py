"""Write a design's controller as C."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...common.formatting import format_repr
from ...common.validation import validate_choice, validate_finite_array
from ...envs.model.controller import SampledController
from ...envs.model.plant import Plant
from .language import CDialect
from .ownership import check_replaceable, write_generated
from .program import CControllerWriter


def _resolve_gains(
    plant: Plant, names: list[str], design: ArrayLike | Mapping[str, float]
) -> list[float]:
    if isinstance(design, Mapping):
        given = {
            validate_choice("gain", str(key), plant.param_names): item
            for key, item in design.items()
        }
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"the design lacks {', '.join(missing)}")
        design = [given[name] for name in names]
    if np.size(design) not in (len(names), len(plant.param_names)):
        raise ValueError(
            f"the design needs a value for each of {', '.join(names) or 'no gains'}, but has "
            f"{np.size(design)}"
        )
    return validate_finite_array("the design", design, (None,))[: len(names)].tolist()


def validate_controller_name(name: str) -> str:
    """``name``, if it can begin the identifiers and name the files."""
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z](_?[A-Za-z0-9]){0,30}", name):
        raise ValueError(
            "the name must be up to 31 letters and digits, with a letter first and single "
            f"underscores between, not {format_repr(name)}"
        )
    if name.lower() in ("math", "stdint", "string"):
        raise ValueError(f"{name}.h is a standard header that the controller needs; rename it")
    return name


def export_c(
    plant: Plant,
    design: ArrayLike | Mapping[str, float],
    folder: str | Path,
    *,
    name: str = "controller",
    precision: str = "double",
) -> tuple[Path, Path]:
    """Write the plant's sampled controller as C99, which gives the commands that are simulated.

    A step does three things:

    - The controller's states move over one sample time, with the last outputs, commands and gains
      held. First-order filters, and integrators of signals or of such filters, take one line each
      in closed form. Any others, such as an observer's, take 7 to 1,201 evaluations of
      Dormand–Prince 5(4), to 1e-10 in double and 1e-5 in float. At the first valid sample, the
      measurement filters are put at their steady state instead.
    - The laws that are due are evaluated, each with its limits. The argument ``time`` serves only
      laws that read the time.
    - What `previous` and `delayed` will need is kept.

    If a law reads ``time_derivative(r)``, the signals also hold ``r_rate``, and ``r_rate2`` for the
    second derivative, unless the plant declares that derivative zero. In the state, ``states`` are
    the ``controller_states``, and ``parameters`` are the physical ones that the laws read, at the
    plant's values.

    A field has its symbol's name. If C cannot take that, θ becomes ``theta``, LaTeX loses its
    markup, ``q(t)`` becomes ``q``, and a keyword or a standard macro gets an underscore, as in
    ``int_``. A comment then gives the symbol.

    A processor sees its signals only at the samples. So, unlike in the simulation, a corner of a
    reference between two samples acts from the next one. A delayed state or ramp is interpolated
    linearly, and a held value whose delay ends within a sample is averaged over that sample. A
    transport delay shorter than a sample is refused.

    Args:
        plant: A plant with a ``sample_time``.
        design: The gains, in order or by name. Lyapunov weights may follow.
        folder: Where the two files go. An earlier export there is replaced.
        name: The files' name, and the prefix of their types and functions.
        precision: ``"double"`` or ``"float"``. Float uses double only for the time and the
            expressions that grow with it.

    Returns:
        The paths of the header and the source.

    Raises:
        FileExistsError: One of the two files exists and is no export, or was edited since its
            export. Neither file is written then.
    """
    if not isinstance(plant, Plant):
        raise TypeError(f"export_c needs a Plant, such as env.plant, not a {type(plant).__name__}")
    dialect = CDialect(
        validate_controller_name(name), validate_choice("precision", precision, ["double", "float"])
    )
    if plant.sample_time is None:
        raise ValueError(
            f"{plant.name} has no sample_time, and a processor needs one. Give it with "
            "dataclasses.replace(plant, sample_time=0.01) or --option sample_time=0.01, and check "
            "the design on that sampled loop"
        )
    form = SampledController(plant)
    program = CControllerWriter(
        plant, form, _resolve_gains(plant, list(map(str, form.gains)), design), dialect
    )
    header, source = Path(folder, f"{name}.h"), Path(folder, f"{name}.c")
    texts = {header: program.write_header(), source: program.write_source()}
    for path in texts:
        check_replaceable(path)
    for path, text in texts.items():
        write_generated(path, text)
    return header, source
