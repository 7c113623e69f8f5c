"""The symbolic description of a plant, its controller and its Lyapunov candidate."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ...common.validation import Floats, validate_number
from .building.closed_loop import close_loop
from .building.curves import Curves
from .building.equilibrium import check_zero_at_equilibrium, find_equilibrium_warnings
from .building.fields import Fields
from .building.labels import validate_display
from .building.normalization import normalize_fields
from .building.pid import expand_pids
from .building.references import convert_profile_units
from .building.timing import check_delays, check_sampling, compute_max_delay
from .building.typesetting import format_markdown, format_plant_summary
from .building.validation import (
    build_standard_form,
    check_limits,
    check_sizes,
    find_assumption_warnings,
)
from .settings import Uncertain
from .symbolic.supported_functions import check_supported_functions
from .symbolic.unsupported import reject_unsupported_keywords


@reject_unsupported_keywords
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Plant(Fields):
    """A nonlinear plant in SymPy expressions. The constructor validates it.

    These notations are also accepted:

    - A 1×1 matrix is a scalar, and a vector in a list gives its entries. A key of ``control`` or
      ``trim`` may be a tuple of inputs.
    - ``q(t)`` and ``q(t).diff(t)`` serve as states, and ``u(t)`` as an input or reference. Any
      other derivative by time is a `time_derivative`.
    - An entry of ``dynamics`` may be ``Eq(q.diff(t), rate)``, in the order of ``states``.

    Expressions may use arithmetic and powers; sin, cos, tan and their hyperbolic forms, with their
    inverses and reciprocals; ``atan2``, ``sinc``, ``exp``, ``log``, ``erf`` and ``erfc``; ``Abs``,
    ``sign``, ``Min``, ``Max``, ``Mod``, ``frac``, ``floor``, ``ceiling``, ``Heaviside`` and
    ``Piecewise``. Wrap a long sum in ``sympy.UnevaluatedExpr`` to keep SymPy from expanding it into
    every term that uses it. Symbols may have any name. Strings are not parsed as expressions.

    Every symbol may take any real value, whatever its assumptions. The fields keep your symbols,
    and ``closed_loop`` has plain ones of the same names. An assumption that may be false gets a
    warning: any but ``real=True`` on a state, input or reference, and one that a gain's range or a
    parameter's value violates.

    The equilibrium is tested at six designs and times, which can give two more warnings:

    - An input dominates the cost, if merely holding the equilibrium costs over twice as much as the
      error at the start. This counts the mean of each input without a ``trim``, so a trim of 0
      silences it and keeps the cost.
    - The equilibrium is not a steady state, if dx/dt there differs from its own rate with both the
      true and the nominal parameters. Correct it, add feedforward, or pass an `Orbit`. A
      non-integer with three or more significant digits may be rounded in its last one, and a
      state that affects neither V nor the error is ignored.

    Attributes:
        states: The state symbols, or functions of ``time``.
        dynamics: dx/dt for each state, in states, inputs, parameters and references.
        outputs: The measured outputs, by symbol, or a list of the measured states. By default,
            every state under its own name. Nothing else of the plant reaches a law or an agent.
        control: Each input's feedback law, which may use other inputs, or a `PID`. An internal
            signal of the controller, as in a cascade, is read after its limits. It costs no
            effort, unless ``Cost.effort`` has a weight for each input.
        gains: Each controller gain's range, or a `Choice` of values. Equal bounds fix a gain,
            which keeps its index in the design vector.
        lyapunov: The Lyapunov candidate V, or a `LyapunovEquation`. Without it, ``weights`` are
            that equation's, one for each state; without those too, a proof finds its own V.
            An explicit V is a function of the true state alone. In a sampled loop it omits the
            pending commands, so it can increase in a stable loop, and its decay proves nothing.
        weights: Each Lyapunov weight's range.
        error: The expressions that the controller should drive to zero.
        initial_state: The state at the start of an episode.
        interval: Time (s) between redesigns.
        duration: Length (s) of an episode.
        parameters: Named physical parameters, as numbers, `Uncertain` or expressions of others.
            Such an expression changes with them, and is left out of ``info["physical"]``.
        references: Set-points and known loads: `Ramps`, `Steps`, their points or their CSV file,
            numbers or expressions of ``time``. They are part of the observation.
        disturbances: Loads in the same forms, which are unknown to the laws and not observed.
        time: The symbol for time, unless it is called t.
        constraints: Expressions that should stay ≤ 0, or inequalities. They are penalised.
        input_limits: Each input's saturation range. A bound may be an expression or None.
        trim: The value from which an input's effort is counted, in parameters and references.
        sample_time: If given, the laws are evaluated at its multiples (s), and held in between. One
            number, or one by input. An input that is left out gets the shortest. The built plant's
            is their greatest common divisor, at which the sensors are read. A new design
            first acts at the next sample. An ``interval`` holds at most 100,000 samples.
        delay: A sampled input acts this much later (s); until the first does, the trim acts. A
            number, an `Uncertain` or an expression of parameters, for all inputs or by input. The
            built plant's is the longest possible, at most 10,000 samples. An uncertain one is the
            parameter ``delay``, or ``delay_u`` for the input u. Effort, errors and constraints use
            the input that acts.
        controller_states: The states that belong to the controller, such as integrators and
            observers. In a sampled loop their rates read the last measurement and command, and are
            integrated exactly between samples.
        equilibrium: The state where V vanishes, which may follow the references; else the origin.
        tolerance: An episode ends early once the error's norm is this small.
        features: What a learner observes instead of the state and the error's direction, in
            outputs, references and time; for example, a machine's currents in its rotating frame.
        margins: The required robustness margins: at most this ``"sensitivity"``, and at least this
            ``"gain"`` (a ratio), ``"phase"`` (degrees) or ``"delay"`` margin, at each actuator.
        cost: The weights of the penalised cost.
        condition: The decay condition, or its name.
        published: Search settings for the agent's paper preset.
        name: The plant's name in reports, by which stored schedules and policies are matched.
        display: Names, units and panels for figures. Every time above is in its unit of time.
        default_ranges: The ranges in ``gains`` that `dead_time_plant` or `linear_plant` chose, and
            that `advise` may widen.
    """

    def __post_init__(self) -> None:
        vars(self).update(expand_pids(self))
        for name, value in normalize_fields(self).items():
            object.__setattr__(self, name, value)
        check_sizes(self)
        standard = build_standard_form(self)
        object.__setattr__(self, "closed_loop", close_loop(self, standard))
        object.__setattr__(self, "delay", compute_max_delay(self))
        check_sampling(self)
        if self.margins and not self.closed_loop.actuators:
            raise ValueError(
                "margins are taken at the inputs in control, but none acts on the plant"
            )
        object.__setattr__(self, "display", validate_display(self, standard))
        vars(self).update(convert_profile_units(self))
        check_supported_functions(self.closed_loop.expressions)
        self.check_physical(self.physical[None], self.physical[None])
        check_zero_at_equilibrium(self)
        for message in (*find_assumption_warnings(self), *find_equilibrium_warnings(self)):
            warnings.warn(f"{self.name}: {message}", stacklevel=4)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Plant":
        return self  # It is immutable, and copying rebuilds every expression.

    def __getstate__(self) -> dict[str, Any]:
        # Unpickling the loop would have SymPy compare each law with its limits, however long it is.
        derived = ("closed_loop", "curves")
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self)["closed_loop"] = close_loop(self, build_standard_form(self))

    def __repr__(self) -> str:
        return format_plant_summary(self)

    def _repr_markdown_(self) -> str:
        return format_markdown(self)

    @cached_property
    def curves(self) -> Curves:
        """The display metadata and derived curves that an episode records."""
        return Curves(self)

    def check_physical(self, lowest: Floats, highest: Floats) -> None:
        """Raise ValueError if a box of physical parameters contains invalid values.

        ``lowest`` and ``highest`` have shape (box_count, parameter_count).
        """
        check_limits(self, lowest, highest)
        check_delays(self, lowest, highest)

    def with_parameters(self, values: Mapping[str, float | Uncertain]) -> "Plant":
        """Return a copy with other true values for some physical parameters, given by name.

        An uncertain parameter keeps its nominal value, and its bounds widen to contain the new one.
        """
        symbols, parameters = list(self.free_parameters), dict(self.parameters)
        for name, value in values.items():
            symbol = symbols[self.physical_index(str(name))]
            old = parameters[symbol]
            if isinstance(old, Uncertain) and not isinstance(value, Uncertain):
                value = validate_number(f"the parameter {name}", value)
                bounds = min(old.bounds[0], value), max(old.bounds[1], value)
                value = Uncertain(value, bounds, old.value if old.nominal is None else old.nominal)
            parameters[symbol] = value
        return replace(self, parameters=parameters)
