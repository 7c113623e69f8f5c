"""`advise`: fit the plant to logs, design gains on the fit, and validate both."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.runtime.threads import limit_blas_threads
from ....common.validation import Floats
from ....envs import Plant, Scenario
from ....envs.analysis.gain_ranges import widen_gain_ranges
from ....envs.simulation.simulator import Simulator
from ...base import Seed
from ...design.coordinates import complete_design, parse_design
from ...estimation.model import EstimationModel
from ...identification.comparison import compare_validation_records
from ...identification.data.records import read_records
from ...identification.fit import Fit, check_plant
from ...identification.identified_model import identify_model
from ...identification.process_models import Candidate
from . import validation
from .fitted_loop import FittedLoop
from .result import Advice
from .scenarios import DesignProblem, build_design_problem, find_long_input_dynamics, replace_plant
from .search import GainSearch, SearchResult
from .simc import build_simc_rule
from .speed import apply_speed

MIN_BOUND_EFFECT = 0.005  # the relative change of cost or peak sensitivity that justifies widening


def advise(
    plant: Plant,
    log: Any,
    start: ArrayLike | Mapping[str, float] | None = None,
    *,
    columns: Mapping[Any, str] | None = None,
    sensor_noise: ArrayLike | None = None,
    seed: Seed = 0,
    speed: float = 1.0,
    validate: Any = None,
    candidates: Sequence[Candidate] = (),
    encoding: str | None = None,
) -> Advice:
    """Fit the plant to logged runs, design gains for it, and validate the model and the gains.

    Designs are compared by replaying the last four closed-loop logs on the fitted plant, from their
    initial states, with their references and estimated loads. One episode of the plant's own
    references and disturbances replaces an open-loop or unexcited log, and is added if the plant
    declares disturbances. The search starts as the `Tuner`'s, and keeps the plant's ``margins``.

    The gains move from the old ones in four steps, by a factor of 10 at most. A step is taken only
    if it beats the old gains on 38 of 40 plants, sampled with twice the fit's standard errors. The
    whole ranges are searched if there are no old gains, or if those lack the margins or fail on the
    fitted plant. A default range of `dead_time_plant` or `linear_plant` is widened if it binds.

    A single `PID` with an integral is then refined, if need be beyond that factor, until it neither
    costs more nor recovers more slowly from a load than the SIMC rule at equal peak sensitivity.

    The gains are rejected unless the model predicts held-out data, the sign of its gain is certain,
    and the loop is stable with the required margins; see ``Advice.rejections``.

    Args:
        plant: The model, with a ``sample_time``.
        log: As for `fit`. Of several, the last is the latest.
        start: The gains in use, in their order or by name. A set-point weight that is left out is
            1. By default they are recovered from the log, if it was taken under the plant's law.
        columns: As for `fit`.
        sensor_noise: As for `fit`.
        seed: A seed or generator for the search.
        speed: The approximate factor on the closed-loop bandwidth, from 0.2 to 5. The effort weight
            is divided by its square, and a peak sensitivity limit Ms becomes 1 + speed·(Ms − 1).
            Only the default limit of a process model is ever raised, and at most to 2.
        validate: A log or a list of logs that the model must predict. By default, rows are held
            out of ``log``.
        candidates: The model structures that `identify_process` compared, for the sign check and
            the report.
        encoding: As for `fit`.
    """
    if check_plant(plant).sample_time is None or not plant.gains:
        raise ValueError(f"advice needs a plant with gains and a sample_time, unlike {plant.name}")
    plant, rng = apply_speed(plant, speed), np.random.default_rng(seed)
    old = None
    if start is not None:
        old = complete_design(plant, "start", _add_unit_weights(plant, start))
        plant = _extend_default_ranges(plant, old)
        old = parse_design(plant, "start", old)
    records = read_records(plant, log, columns, encoding)
    validation_records = []
    if validate := list_logs(validate):
        validation_records = read_records(plant, validate, columns, encoding)

    with limit_blas_threads():
        model = EstimationModel(Simulator(plant), Scenario())
        unpruned = identify_model(model, records, sensor_noise, is_capped=False)
        identified = unpruned.prune_structure()
        loop = FittedLoop(Fit(plant, identified, columns).plant)
        # An insignificant extra delay or lag hedges the design. A long one is instead confounded
        # with the plant's own, and would be counted twice once written into the equations.
        design_fit = identified if find_long_input_dynamics(unpruned, plant) else unpruned
        problem = build_design_problem(plant, design_fit, records, sensor_noise, old)
        plant, search, result = _search_widening_ranges(plant, problem, loop, rng)
        fit, design = Fit(plant, identified, columns), result.design

        validation_logs = (
            compare_validation_records(identified, validation_records) if validation_records else []
        )
        cross_validation, rejections = validation.check_prediction(fit, validation_logs)
        time, worst = loop.find_worst_case(design)
        log_duration = max(float(np.ptp(record.time)) for record in records)
        rejections += validation.check_candidate_signs(candidates)
        rejections += validation.check_gain_significance(
            loop, design, time, identified.belief, log_duration
        )
        rejections += validation.check_gain_bounds(plant, fit)
        cost = search.compute_cost(design)
        unstable_fraction = search.compute_unstable_fraction(design)
        rejections += validation.check_margins(plant, worst, cost, unstable_fraction)

        rule = build_simc_rule(loop, design, time)
        simc = rule.match_sensitivity(worst.sensitivity[0]) if rule else None
    designs = {"new": design, "old": problem.old, "SIMC": simc.design if simc else None}
    notices = [*problem.notices, *result.notices]
    notices += search.describe_shortfall(design) if worst.excess[0] <= 0 else []
    return Advice(
        fit=fit,
        old=problem.old,
        unvalidated_design=design,
        old_cost=None if problem.old is None else search.compute_cost(problem.old),
        new_cost=cost,
        simc=simc,
        simc_cost=search.compute_cost(simc.design) if simc else None,
        responses={
            key: search.predict_response(item) for key, item in designs.items() if item is not None
        },
        notices=[*notices, *_describe_active_bounds(plant, design)],
        rejections=rejections,
        validation_logs=validation_logs,
        cross_validation=cross_validation,
        candidates=candidates,
    )


def list_logs(logs: Any) -> list[Any]:
    """Return None, one log or a sequence of logs as a list."""
    if logs is None:
        return []
    return list(logs) if isinstance(logs, list | tuple) else [logs]


def _add_unit_weights(plant: Plant, start: Any) -> Any:
    """Return ``start`` with 1 for each set-point weight that it leaves out."""
    names = list(map(str, plant.gains))
    weights = {name: 1.0 for name in names if name.startswith("setpoint_weight")}
    other_names = [name for name in names if name not in weights]
    if weights and np.array(start, object).shape == (len(other_names),):
        start = dict(zip(other_names, start, strict=True))
    return {**weights, **start} if isinstance(start, Mapping) else start


def _extend_default_ranges(plant: Plant, design: Floats) -> Plant:
    """Return ``plant`` with its default ranges extended to the non-negative gains of ``design``."""
    values = dict(zip(plant.param_names, design.tolist(), strict=True))
    gains, default_ranges = dict(plant.gains), list(plant.default_ranges)
    symbols = {str(key): key for key in gains}
    for index, item in enumerate(plant.default_ranges):
        if item.name in symbols and gains[symbols[item.name]] == item.bounds:
            value = values[item.name]
            if value >= 0:
                bounds, limits = (
                    (min(low, value), max(high, value)) for low, high in (item.bounds, item.limits)
                )
                gains[symbols[item.name]] = bounds
                default_ranges[index] = replace(item, bounds=bounds, limits=limits)
    if gains == plant.gains:
        return plant
    with warnings.catch_warnings(action="ignore"):  # They were issued when the plant was built.
        return replace(plant, gains=gains, default_ranges=tuple(default_ranges))


def _search_widening_ranges(
    plant: Plant, problem: DesignProblem, loop: FittedLoop, rng: np.random.Generator
) -> tuple[Plant, GainSearch, SearchResult]:
    """Search until no default range binds; return the plant with the final ranges too."""
    belief = problem.belief
    while True:
        search = GainSearch(belief, problem.scenarios, loop, rng)
        result = search.run(problem.old, problem.logged_designs)
        if (widened := _widen_binding_ranges(plant, result.design, search, loop)) is plant:
            return plant, search, result
        plant = widened
        with warnings.catch_warnings(action="ignore"):  # They were issued when it was built.
            replayed_plant = replace(problem.plant, gains=plant.gains)
        belief = replace_plant(problem.belief, replayed_plant)


def _widen_binding_ranges(
    plant: Plant, design: Floats, search: GainSearch, loop: FittedLoop
) -> Plant:
    """Return ``plant`` with wider default ranges, or ``plant`` itself if no bound has an effect.

    A gain at its bound has none if, like a vanishing kd, it can move to the new bound without
    changing the cost or the peak sensitivity.
    """
    with warnings.catch_warnings(action="ignore"):  # They were issued when the plant was built.
        widened = widen_gain_ranges(plant, design)
    if widened is plant:
        return plant
    probe = design
    for old_bound, new_bound in zip(plant.bounds, widened.bounds, strict=True):
        probe = np.where(old_bound == new_bound, probe, new_bound)
    designs = np.array([design, probe])
    time, worst = loop.find_worst_case(design)
    figures = np.array(
        [search.compute_costs(designs), loop.check_margins(designs, time).sensitivity]
    )
    is_unaffected = np.allclose(figures[:, 0], figures[:, 1], rtol=MIN_BOUND_EFFECT, atol=0)
    return plant if is_unaffected and worst.excess[0] <= 0 else widened


def _describe_active_bounds(plant: Plant, design: Floats) -> Iterator[str]:
    """Yield a sentence for each gain at a bound of a range that the user chose."""
    defaults = {(item.name, item.bounds) for item in plant.default_ranges}
    for key, value, low, high in zip(plant.gains, design, *plant.bounds, strict=False):
        is_chosen = (str(key), (low, high)) not in defaults
        is_at_bound = low < high and np.isclose(value, [low, high], rtol=1e-3, atol=0).any()
        if is_chosen and is_at_bound and not str(key).startswith("setpoint_weight"):
            yield f"{key} is at an end of its range, which may be too narrow."
