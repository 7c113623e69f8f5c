"""The paper's offline mode: store the designs of one run, and replay them without any search."""

from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ...common.serialization import FileFormat
from ...common.validation import Floats
from ...envs.env import unwrap_env
from ..base import Agent, Observation, Seed
from ..design.coordinates import validate_design

FORMAT = FileFormat("schedule", 1)


class ScheduleAgent(Agent):
    """Applies one stored design for each interval, and repeats the last one after the end.

    Args:
        env: The environment.
        schedule: Rows of gains and weights, such as ``episode.intervals.params``.
        seed: Unused; every agent accepts it.
    """

    knowledge = "a schedule made beforehand"
    sees = "measurements"

    def __init__(self, env: Any, schedule: ArrayLike, *, seed: Seed = None) -> None:
        super().__init__(env, seed=seed)
        self.schedule = validate_design(self.plant, "the schedule", schedule, batch=True)
        if len(self.schedule) == 0:
            raise ValueError("the schedule is empty")

    def design(self, observation: Observation) -> Floats:
        return self.schedule[min(self.plant.epoch_at(observation.time), len(self.schedule) - 1)]

    @property
    def settings(self) -> dict[str, Any]:
        return {"schedule": self.schedule}

    def save(self, path: str | Path) -> None:
        """Write the schedule as versioned JSON."""
        plant = self.plant
        metadata = {"plant": plant.name, "names": plant.param_names, "interval": plant.interval}
        FORMAT.write(path, metadata | self.settings)

    @classmethod
    def load(cls, path: str | Path, env: Any) -> "ScheduleAgent":
        """Read a saved schedule; raise ``ValueError`` if its plant or interval differs."""
        with FORMAT.open_content(path) as content:
            stored = content["plant"], content["names"], content["interval"]
            schedule = content["schedule"]
        plant = unwrap_env(env).plant
        expected = plant.name, plant.param_names, plant.interval
        if stored != expected:
            describe = "{!r} with the parameters {} and the interval {}".format
            raise ValueError(
                f"{path} is a schedule for {describe(*stored)}, not for {describe(*expected)}"
            )
        return cls(env, schedule)
