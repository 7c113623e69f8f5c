"""The tuner's file format: its designs, and the samples that it identifies the plant from."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....common.serialization import FileFormat, to_jsonable
from ....common.validation import Floats, validate_integer, validate_number
from ....envs import Plant
from ...design.coordinates import validate_design
from .trust_region import MAX_RADIUS, TrustRegion

FORMAT = FileFormat("tuner", 2)  # Version 1 has no "pending" entry.


class TunerState(NamedTuple):
    """The content of a tuner file. A design on trial is not stored.

    Attributes:
        sensor_noise: The tuner's argument.
        trust_region: Its designs.
        segments: The validated sample rows.
        first_current: The index of the first segment recorded after the last plant change.
        pending_segments: The sample rows that await validation.
        findings: The tuner's attribute.
    """

    sensor_noise: Any
    trust_region: TrustRegion
    segments: list[Floats]
    first_current: int
    pending_segments: list[Floats]
    findings: list[str]


def write_state(path: str | Path, plant: Plant, state: TunerState) -> None:
    """Store ``state`` at ``path``."""
    content = {
        "plant": _describe_signature(plant),
        "sensor_noise": state.sensor_noise,
        "start": state.trust_region.start,
        "good": state.trust_region.accepted,
        "reach": state.trust_region.radius,
        "stretches": state.segments,
        "since": state.first_current,
        "pending": state.pending_segments,
        "findings": state.findings,
    }
    FORMAT.write(path, content)


def read_state(path: str | Path, plant: Plant) -> TunerState:
    """Read what `write_state` stored, and check that it was stored for ``plant``."""
    signature = _describe_signature(plant)
    with FORMAT.open_content(path) as content:
        stored_signature = {key: content["plant"][key] for key in signature}
    for key, expected in signature.items():
        if (stored := stored_signature[key]) != expected:
            raise ValueError(f"{path} is for a plant with the {key} {stored}, not {expected}")
    with FORMAT.open_content(path) as content:
        designs = np.array([content["start"], *content["good"]], float)
        radius = min(validate_number("reach", content["reach"], minimum=1), MAX_RADIUS)
        segments = [_parse_segment(plant, rows) for rows in content["stretches"]]
        pending_segments = [_parse_segment(plant, rows) for rows in content.get("pending", ())]
        first_current = validate_integer("since", content["since"], minimum=0)
        sensor_noise, findings = content["sensor_noise"], list(map(str, content["findings"]))
    start, *accepted = validate_design(plant, f"the gains in {path}", designs, batch=True)
    region = TrustRegion(start, radius, tuple(accepted))
    return TunerState(sensor_noise, region, segments, first_current, pending_segments, findings)


def _describe_signature(plant: Plant) -> dict[str, Any]:
    """Return the names and the sample time that give the stored numbers their meaning."""
    roles = ("controller_states", "references", "control")
    names = {role: list(map(str, getattr(plant, role))) for role in roles}
    others = {"outputs": plant.output_names, "design": plant.param_names}
    return to_jsonable(names | others | {"sample_time": float(plant.sample_time or 0)})


def _parse_segment(plant: Plant, content: Any) -> Floats:
    state_names = list(map(str, plant.controller_states))
    output_count = sum(name not in state_names for name in plant.output_names)
    width = 1 + output_count + len(plant.references) + len(plant.control) + len(state_names)
    rows = np.array(content, float)
    if rows.shape[1:] != (width,) or not (np.diff(rows[:, 0]) > 0).all():
        raise ValueError(f"a segment needs rows of {width} numbers, with increasing times")
    return rows
