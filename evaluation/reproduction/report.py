"""Run every study, and write the HTML report and the Markdown summary."""

import re
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path
from typing import Any

from ...common.progress import track_progress
from ...common.serialization import get_library_versions, write_atomically
from ...common.validation import validate_integer
from ..reports.formatting import format_markdown_table
from ..reports.html import Page
from . import burden, cases, consensus, exactness
from .findings import HEADER, VERDICTS, Finding, StudyContext, count_verdicts

STUDIES: dict[str, Callable[[StudyContext], Iterable[Finding]]] = {
    "Case studies": cases.study_cases,
    "Fixed-gain baseline": cases.study_fixed_baseline,
    "Penalty weight and samples": consensus.study_penalty_and_samples,
    "Surrogate quality": consensus.study_surrogate_quality,
    "QITE against the exact solver": exactness.study_solver_exactness,
    "Binary resolution": burden.study_bit_resolution,
    "Time by stage": burden.study_stage_times,
    "Black-Hole iterations": burden.study_black_hole_iterations,
    "Sampled Lyapunov conditions": cases.study_sampled_conditions,
}
TITLE = "The paper's results compared with ours"
INTRODUCTION = (
    "The paper is Milad Hasanzadeh, Amin Kargarian and Mehdi Farasat's 'Dynamic Quantum-Assisted "
    "Co-Design of Controller and Lyapunov Candidate Parameters for Nonlinear Systems'. We repeat "
    "its studies with the method as published. A published value agrees if it lies within 5% of "
    "our range over the seeds, and a bound if our median satisfies it. Where the paper's claim is "
    "qualitative, the bound is ours. An epoch is one redesign, and a string is a bitstring that "
    "encodes a design."
)
FULL_SEEDS, QUICK_SEEDS = 10, 2

FindingsByStudy = dict[str, list[Finding]]


def format_headline(results: FindingsByStudy, seed_count: int) -> str:
    """Summarize how many published numbers agree with ours, and how many differ."""
    agreeing, differing, faster, _ = count_verdicts(chain.from_iterable(results.values()))
    text = (
        f"Of {agreeing + differing + faster} published numbers, {agreeing} agree with ours and "
        f"{differing} differ. The other {faster} are computing times, where ours are shorter."
    )
    if seed_count < FULL_SEEDS:
        text += (
            f" This run has only {seed_count} of the usual {FULL_SEEDS} seeds, so our ranges are "
            "narrower than in a full run, and fewer numbers fall within them."
        )
    return text


def _build_overview(results: FindingsByStudy) -> tuple[list[str], list[tuple[Any, ...]]]:
    """Return the header and the rows of the table of verdict counts."""
    rows = [
        (title, *count_verdicts(findings), "; ".join(_list_differing_quantities(findings)) or None)
        for title, findings in results.items()
    ]
    total_row = "all", *count_verdicts(chain.from_iterable(results.values())), None
    return ["study", *VERDICTS, "what differs"], [*rows, total_row]


def _list_differing_quantities(findings: list[Finding]) -> list[str]:
    return [finding.quantity for finding in findings if finding.verdict == "differs"]


def _format_explanations(findings: list[Finding]) -> list[str]:
    """Return one paragraph for each cause, with the quantities that it explains."""
    quantities_by_cause: dict[str, list[str]] = {}
    for finding in findings:
        if finding.verdict == "differs":
            is_slower = finding.claim == "duration"
            cause = "Ours is slower." if is_slower else finding.why or "The cause is unknown."
            quantities_by_cause.setdefault(cause, []).append(finding.quantity)
    speedup_causes = dict.fromkeys(
        finding.why for finding in findings if finding.verdict == "faster" and finding.why
    )
    return [
        *(f"Differs: {'; '.join(names)}. {cause}" for cause, names in quantities_by_cause.items()),
        *(f"Faster: {cause}" for cause in speedup_causes),
    ]


def _format_markdown(results: FindingsByStudy, seed_count: int) -> str:
    overview = format_markdown_table(*_build_overview(results))
    blocks = ["### Summary", format_headline(results, seed_count), overview]
    for title, findings in results.items():
        table = format_markdown_table(HEADER, [finding.row for finding in findings])
        table = re.sub(r"differs \|$", "**differs** |", table, flags=re.MULTILINE)
        blocks += [f"### {title}", table, *_format_explanations(findings)]
    return "\n\n".join(blocks) + "\n"


def _add_findings(page: Page, findings: list[Finding]) -> None:
    differing_rows = [row for row, finding in enumerate(findings) if finding.verdict == "differs"]
    page.add_table(HEADER, [finding.row for finding in findings], highlighted_rows=differing_rows)
    for paragraph in _format_explanations(findings):
        page.add_paragraph(paragraph)


def _build_page(results: FindingsByStudy, seed_count: int, study_sections: Page) -> Page:
    page = Page(TITLE)
    page.add_section("Summary")
    page.add_paragraph(format_headline(results, seed_count))
    differing_rows = [
        row for row, findings in enumerate(results.values()) if _list_differing_quantities(findings)
    ]
    page.add_table(*_build_overview(results), highlighted_rows=differing_rows)
    page.add_paragraph(INTRODUCTION)
    page.append_page(study_sections)
    page.add_section("Versions")
    versions = ", ".join(f"{name} {version}" for name, version in get_library_versions().items())
    page.add_paragraph(f"Seeds: {seed_count}. Versions: {versions}.")
    return page


def resolve_seed_count(quick: bool, seeds: int | None) -> int:
    """Return ``seeds`` after validation or, if it is None, the default for ``quick``."""
    default = QUICK_SEEDS if quick else FULL_SEEDS
    return validate_integer("seeds", default if seeds is None else seeds, maximum=1000)


def reproduce(
    out: str | Path,
    *,
    quick: bool = False,
    seeds: int | None = None,
    on_study: Callable[[str], object] | None = None,
) -> dict[str, list[Finding]]:
    """Write ``report.html`` and ``summary.md`` into ``out``; return the findings by study.

    Args:
        out: The output directory.
        quick: Use two seeds, the diagonal of the grid of ρ and N_s, and exhaustive search instead
            of the MILP solver.
        seeds: The number of seeds; by default 10, or 2 if ``quick``.
        on_study: Called with each study's title when it starts.
    """
    seed_count = resolve_seed_count(quick, seeds)
    context = StudyContext(range(seed_count), quick, Page(TITLE))
    results: FindingsByStudy = {}
    with track_progress("reproducing the paper", len(STUDIES)) as progress:
        for title, run_study in STUDIES.items():
            progress.note = title
            if on_study:
                on_study(title)
            context.page.add_section(title)
            results[title] = list(run_study(context))
            _add_findings(context.page, results[title])
            progress.advance()
    _build_page(results, seed_count, context.page).save(Path(out) / "report.html")
    write_atomically(Path(out) / "summary.md", _format_markdown(results, seed_count))
    return results
