"""The true plant of an episode: the model, with the scenario's unmodelled input delay and lag."""

import numpy as np

from ...common.validation import Floats
from ..model.input_dynamics import InputDynamics, insert_input_dynamics, make_unique_symbol
from ..model.plant import Plant
from ..model.scenario import Realisation
from ..model.settings import Uncertain
from .simulator import Conditions, Simulator


def add_hidden_dynamics(plant: Plant, max_delay: float, max_lag: float) -> Plant:
    """Return ``plant`` with an input delay and lag as its last two physical parameters.

    If ``max_lag`` is positive, each input that drives the plant adds one state. If ``max_delay``
    is positive, the delay is uncertain between 0 and that value.
    """
    delay = make_unique_symbol(plant, "hidden_delay")
    lag = make_unique_symbol(plant, "hidden_lag")
    return insert_input_dynamics(
        plant,
        InputDynamics(delay=delay if max_delay else 0.0, lag=lag if max_lag else 0.0),
        equilibrium_inputs=[plant.trim.get(command, 0) for command in plant.control],
        initial_inputs=[0.0] * len(plant.control),
        outputs=plant.outputs or plant.states,
        parameters={
            **plant.parameters,
            delay: Uncertain(max_delay, (0.0, max_delay)) if max_delay else 0.0,
            lag: max_lag,
        },
    )


class TruePlant:
    """The simulator of the true plant, and the projection of its arrays onto the model's.

    Args:
        model_simulator: The simulator of the plant as it is modelled.
        max_hidden: The largest hidden delay and lag of the episodes.

    Attributes:
        simulator: That of `add_hidden_dynamics`, or ``model_simulator`` if both maxima are 0.
    """

    def __init__(self, model_simulator: Simulator, max_hidden: tuple[float, float]) -> None:
        model = model_simulator.plant
        self.model_simulator = self.simulator = model_simulator
        if any(max_hidden):
            cache = model_simulator.with_hidden
            if max_hidden not in cache:
                cache[max_hidden] = Simulator(add_hidden_dynamics(model, *max_hidden))
            self.simulator = cache[max_hidden]
        self._state_count = len(model.states)
        self._parameter_count = len(model.physical)

    def augment_realization(self, realization: Realisation) -> Realisation:
        """Return ``realization`` in the shapes of `simulator`. Lag states start at the trim."""
        if self.simulator is self.model_simulator:
            return realization
        model, start = self.model_simulator.plant, realization.start
        lag_count = len(self.simulator.plant.states) - self._state_count
        if lag_count:
            design = np.mean(model.bounds, axis=0)
            conditions = Conditions(0.0, start, design, realization.physical[0])
            trim = self.model_simulator.compute_trim(conditions)[0]
            start = np.append(start, trim[list(model.closed_loop.acting_indices)])

        def pad_states(values: Floats) -> Floats:
            return np.concatenate([values, np.zeros((*values.shape[:-1], lag_count))], axis=-1)

        hidden = np.tile(realization.hidden, (len(realization.physical), 1))
        return realization._replace(
            start=start,
            physical=np.hstack([realization.physical, hidden]),
            kicks=pad_states(realization.kicks),
            disturbance=pad_states(realization.disturbance),
            process_noise=pad_states(realization.process_noise),
        )

    def get_model_state(self, state: Floats) -> Floats:
        """Return ``state`` without the lag states, along the last axis."""
        return state[..., : self._state_count]

    def get_model_parameters(self, physical: Floats) -> Floats:
        """Return ``physical`` without the hidden delay and lag, along the last axis."""
        return physical[..., : self._parameter_count]

    def get_hidden_parameters(self, physical: Floats) -> Floats:
        """Return the hidden delay and lag in ``physical``; no columns if nothing is hidden."""
        return physical[..., self._parameter_count :]

    def get_model_memory(self, memory: Floats) -> Floats:
        """Return ``memory`` without the past commands that only the hidden delay needs."""
        input_count = len(self.model_simulator.plant.control)
        model_size = self.model_simulator.source.command_slot_count * input_count
        true_size = self.simulator.source.command_slot_count * input_count
        return np.concatenate([memory[..., :model_size], memory[..., true_size:]], axis=-1)
