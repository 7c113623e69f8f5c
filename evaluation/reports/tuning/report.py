"""One page on advised gains: their verdict, response and margins, and the model behind them."""

import warnings
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import sympy

from ....agents import Advice
from ....agents.identification.plots import plot_comparisons
from ....agents.tuning.log_tuning.fitted_loop import OPERATING_POINT_COUNT, get_operating_times
from ....agents.tuning.log_tuning.procedure import list_logs
from ....agents.tuning.log_tuning.validation import check_validation_logs
from ....common.formatting import truncate_middle
from ....common.validation import Floats
from ....envs.model.display import append_unit
from ....envs.model.margin_requirements import MARGINS, format_margin_label
from ...certificates import Certificate, find_lyapunov
from ..formatting import format_cell
from ..html import Page
from ..margins.report import Margins, margins
from .identification import Table, add_candidates, plot_residuals
from .step_metrics import StepMetrics, compute_step_metrics

CERTIFICATE_BUDGET = 300_000  # of each of the two searches for a certificate
TYPICAL_MAX_SENSITIVITY = 2.0
MAX_LAW_LENGTH = 400  # characters


class TuningReport:
    """The result of `advise` as a page, with margins, step metrics and a stability certificate.

    The page shows the verdict; the old, the new and the SIMC gains with their predicted costs,
    responses and margins; the new gains' worst margins within the parameters' 99.7% intervals; and
    the candidate models, the fit and its residuals.

    The certificate is of nominal stability: that of the fitted model without noise, with the
    references and loads held at the episode's end. It covers the parameters' intervals if it can. A
    fitted delay, lag or resonance enters at its estimate. Rejected gains get no certificate.

    Args:
        advice: The result of `advise`.
        held_out: A log or a list of logs that the model must predict, besides the advice's own.
        prove: Whether to search for a Lyapunov function.

    Attributes:
        rejections: Those of the advice, and any that ``held_out`` adds.
    """

    def __init__(self, advice: Advice, held_out: Any = None, prove: bool = True) -> None:
        self.advice, self.plant, self._prove = advice, advice.fit.plant, prove
        self._validation_logs = [
            *advice.validation_logs,
            *map(advice.fit.validate, list_logs(held_out)),
        ]
        causes = check_validation_logs(advice.fit, self._validation_logs)
        self.rejections = list(dict.fromkeys([*advice.rejections, *causes]))
        designs = {
            "old": advice.old,
            "new": advice.unvalidated_design,
            "SIMC": advice.simc.design if advice.simc else None,
        }
        self._designs = {key: design for key, design in designs.items() if design is not None}
        self._titles = {key: key for key in self._designs}
        self._titles["new"] = "rejected" if self.rejections else "new"

    def _compute_margins(self, design: Floats, over: str | None) -> Margins:
        with warnings.catch_warnings(action="ignore"):  # `Margins.cautions` holds them.
            worst_time = margins(self.plant, design, time=get_operating_times(self.plant)).time
            return margins(self.plant, design, time=worst_time, over=over)

    @cached_property
    def margins(self) -> dict[str, Margins]:
        """Those of the ``"old"``, ``"new"`` and ``"SIMC"`` gains on the fitted plant.

        ``"worst"`` holds those of the new gains within the parameters' 99.7% intervals.
        """
        result = {key: self._compute_margins(item, None) for key, item in self._designs.items()}
        if self.plant.uncertain:
            result["worst"] = self._compute_margins(self._designs["new"], "uncertain")
        return result

    @cached_property
    def step_metrics(self) -> dict[str, StepMetrics | None]:
        """By design, as in `margins`; None for an unstable loop, or one with several errors."""
        fit = self.advice.fit
        return {key: compute_step_metrics(fit, design) for key, design in self._designs.items()}

    @cached_property
    def certificate(self) -> Certificate | None:
        """That of nominal stability, over the parameters' intervals if possible.

        It is None if the gains were rejected or ``prove`` is false.
        """
        if self.rejections or not self._prove:
            return None
        # A bound over everything that references and loads can do says little, so they are held.
        search = partial(
            find_lyapunov,
            self.plant,
            self._designs["new"],
            at=self.plant.duration,
            budget=CERTIFICATE_BUDGET,
        )
        if (nominal := search()).status == "proved" and self.plant.uncertain:
            robust = search(robust=True)
            return robust if robust.status == "proved" else nominal
        return nominal

    @property
    def proof(self) -> str:
        """A sentence on the `certificate`."""
        if self.rejections:
            return "Nominal stability is not certified, since the gains were rejected."
        if (certificate := self.certificate) is None:
            return "Nominal stability is not certified: no certificate was requested."
        if certificate.status != "proved":
            return (
                f"Nominal stability is not certified: {certificate.reason}. The margins are those "
                "of the linearised loop."
            )
        return (
            "Nominal stability is certified for the fitted model under the new gains, without "
            f"noise: {certificate.reason}."
        )

    @property
    def warnings(self) -> list[str]:
        """Reasons for caution that do not reject the gains, in sentences."""
        new, worst, sentences = self.margins["new"], self.margins.get("worst"), []
        if not self.rejections and worst and not worst.stable:
            sentences.append("The new gains are unstable for some parameters in the fitted ranges.")
        if new.stable and not self.plant.margins and new.sensitivity > TYPICAL_MAX_SENSITIVITY:
            sentences.append(
                f"The new gains have a peak sensitivity of {new.sensitivity:.2g}, so they need an "
                'accurate model. For more robust ones, require margins={"sensitivity": 2}.'
            )
        return list(dict.fromkeys([*sentences, *new.cautions, *self.advice.fit.warnings]))

    def gains(self) -> Table:
        """Return a header, and rows of the gains, predicted cost, margins and step metrics."""
        advice, unit, keys = self.advice, self.plant.display.time_unit, list(self._designs)
        rows: list[list[Any]] = [
            [self.plant.display.label(gain), *(float(self._designs[key][index]) for key in keys)]
            for index, gain in enumerate(self.plant.gains)
        ]
        costs = {"old": advice.old_cost, "new": advice.new_cost, "SIMC": advice.simc_cost}
        rows.append(["predicted cost", *(costs[key] for key in keys)])
        for name in MARGINS:
            results = (self.margins[key] for key in keys)
            cells = (getattr(result, name) if result.stable else "unstable" for result in results)
            rows.append([format_margin_label(name, unit), *cells])
        metric_labels = {
            "rise_time": append_unit("rise time", unit),
            "overshoot_percent": "overshoot (%)",
            "settling_time": append_unit("settling time", unit),
            "load_peak": "peak error per unit load",
            "load_recovery_time": append_unit("load recovery", unit),
        }
        for name, text in metric_labels.items():
            values = [getattr(self.step_metrics[key], name, None) for key in keys]
            if any(value is not None for value in values):
                rows.append([text, *values])
        return ["", *self._titles.values()], rows

    def parameters(self) -> Table:
        """Return a header, and a row for each fitted parameter."""
        fit, display = self.advice.fit, self.plant.display
        labels = {str(key): display.label(key) for key in self.plant.parameters}
        rows: list[list[Any]] = [
            [labels.get(name, name), value, fit.errors[name], *fit.intervals[name]]
            for name, value in fit.parameters.items()
        ]
        units = dict.fromkeys(("delay", "lag"), display.time_unit) | {"resonance": "Hz"}
        rows += [
            [append_unit(f"extra {name}", units.get(name, "")), *estimate, None, None]
            for name, estimate in fit.unmodelled.items()
        ]
        return ["parameter", "value", "standard error", "95% from", "to"], rows

    def errors(self) -> Table:
        """Return a header, and the model's error on each output of each log."""
        groups = {"fitted": self.advice.fit.comparisons, "held out": self._validation_logs}
        rows: list[list[Any]] = [
            [f"{kind} {number}" if len(logs) > 1 else kind, name, rmse, log.fit_percent[name]]
            for kind, logs in groups.items()
            for number, log in enumerate(logs, 1)
            for name, rmse in log.rmse.items()
        ]
        if folds := self.advice.cross_validation:
            rows += [
                ["cross-validated", name, rmse, folds.fit_percent[name]]
                for name, rmse in folds.rmse.items()
            ]
        return ["log", "output", "RMSE", "fit (%)"], rows

    def _format_controller(self) -> str:
        """Return the control laws and the controller's state equations."""
        plant, lines = self.advice.fit.described, []
        states = zip(plant.states, plant.dynamics, plant.is_controller_state, strict=True)
        rates = [
            (f"d {state} / dt", rate) for state, rate, in_controller in states if in_controller
        ]
        for left, right in [*plant.control.items(), *rates]:
            rounded = right.xreplace({x: sympy.Float(x, 5) for x in right.atoms(sympy.Float)})
            text = truncate_middle(sympy.sstr(rounded, full_prec=False), MAX_LAW_LENGTH)
            if limits := plant.input_limits.get(left):
                text += ", limited to {} … {}".format(*map(format_cell, limits))
            lines.append(f"{left} = {text}")
        return "\n".join(lines)

    def _add_gains(self, page: Page) -> None:
        advice, display = self.advice, self.plant.display
        page.add_section("Gains")
        for cause in self.rejections:
            page.add_warning(f"Rejected: {cause}")
        if not self.rejections:
            page.add_paragraph(
                "The gains pass validation: the model predicts held-out data, the sign of its gain "
                "is certain, and the loop is stable with any required margins."
            )
        for warning in self.warnings:
            page.add_warning(warning)
        caption = []
        if any(self.step_metrics.values()):
            caption.append(
                "The step figures are for small steps: rise from 10% to 90%, settling within 2%, "
                "and recovery from a load at the input to within 5% of its peak error."
            )
        if advice.simc:
            time_constant = display.moment(float(f"{advice.simc.closed_loop_time:.3g}"))
            caption.append(f"SIMC has τc = {time_constant}, for the same peak sensitivity.")
        page.add_table(*self.gains(), " ".join(caption))
        for notice in advice.notices:
            page.add_paragraph(notice)
        period = display.moment(self.plant.sample_time or 0)
        page.add_paragraph(f"The gains are for this controller, sampled every {period}:")
        page.add_code(self._format_controller())

    def _add_margins(self, page: Page) -> None:
        page.add_section("Margins")
        new = self.margins["new"]
        titles = {key: f"{title} gains" for key, title in self._titles.items()}
        titles["worst"] = f"{titles['new']}, worst case"
        rows = [
            [titles[key], *row] for key, item in self.margins.items() for row in item.table()[1]
        ]
        caption = f"Of the loop linearised at the worst of {OPERATING_POINT_COUNT} times."
        if "worst" in self.margins:
            caption += " In the worst case each parameter is anywhere in its 99.7% interval."
        page.add_table(["design", *new.table()[0]], rows, caption)
        if sentences := new.sentences():
            page.add_paragraph(
                " ".join(
                    [f"The rest is for the {titles['new']} and the fitted values.", *sentences]
                )
            )
        if new.stable:
            page.add_figure(new.plot(), f"The loop with the {titles['new']}.")

    def _add_model(self, page: Page) -> None:
        fit = self.advice.fit
        page.add_section("Model")
        add_candidates(page, self.advice.candidates)
        if (table := self.parameters())[1]:
            page.add_table(*table)
        for finding in fit.findings:
            page.add_paragraph(finding)
        page.add_table(
            *self.errors(), "The error of the model's prediction under the logged inputs."
        )
        logs = fit.described, fit.comparisons, self._validation_logs
        page.add_figure(plot_comparisons(*logs), "The model beside the log.")
        page.add_figure(
            plot_residuals(*logs),
            "Measured minus simulated. A pattern shows dynamics or loads that the model lacks.",
        )

    def page(self) -> Page:
        """Build the report."""
        page = Page(f"{'No gains' if self.rejections else 'Gains'} for {self.plant.name}")
        self._add_gains(page)
        page.add_section("Predicted response")
        advice = replace(self.advice, rejections=self.rejections)
        page.add_figure(advice.plot(), "The fitted plant in closed loop.")
        self._add_margins(page)
        page.add_section("Nominal stability")
        page.add_paragraph(self.proof)
        self._add_model(page)
        return page

    def save(self, path: str | Path) -> None:
        """Write the report as one self-contained HTML file."""
        self.page().save(path)

    def _repr_html_(self) -> str:
        return self.page().render(standalone=False)
