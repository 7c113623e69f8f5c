"""Build a benchmark's report.html. Matplotlib is imported only when figures are drawn."""

import warnings
from pathlib import Path

from ...reports.html import Page
from . import summary, tables
from .comparison import BenchmarkComparison

SCALE_NOTE = (
    "Bars are 95% intervals. The cost axis is magnified near 1. A hollow marker is a value outside "
    "the axis range, and a black arrow marks an interval that extends outside it."
)


def _add_table(page: Page, table: tables.ResultTable, caption: str | None = None) -> None:
    """Add ``table`` unless it is empty. ``caption`` replaces its title."""
    if table.rows:
        title = table.title if caption is None else caption
        page.add_table(
            table.header, table.rows, title, group_by_first_column=table.header[0] == "sees"
        )


def _add_introduction(page: Page, results: BenchmarkComparison) -> None:
    page.add_paragraph(summary.format_legend(results))
    for caveat in summary.list_caveats(results):
        page.add_warning(caveat)


def _add_rankings(page: Page, results: BenchmarkComparison) -> None:
    from . import figures

    page.add_section("Ranking")
    page.add_paragraph(
        "Each episode's cost is divided by the reference agent's on the same seed, and the ratios "
        "of all the environments are pooled. Agents are ranked only on the environments that all "
        "of them ran on, and only among agents with the same information. "
        "Where intervals overlap, the order may not be significant."
    )
    for group in tables.get_ranking_groups(results):
        table = tables.tabulate_ranking(results, group)
        page.add_subsection(table.title)
        _add_table(page, table, "")
        if len(table.rows) > 1:
            page.add_figure(figures.plot_ranking(results, group.envs), SCALE_NOTE)
            with page.add_collapsible("Pairwise comparison"):
                page.add_figure(
                    figures.plot_pairwise_improvement(results, group.envs),
                    "The probability that the row's agent costs less than the column's on the "
                    "same seed. Costs within 0.1% tie, and a tie counts half.",
                )


def _add_costs(page: Page, results: BenchmarkComparison) -> None:
    groups = tables.get_env_groups(results)
    page.add_section("Costs")
    for group in groups:
        _add_table(page, tables.tabulate_costs(results, "cost", group))
        _add_table(page, tables.tabulate_relative_costs(results, group))
    with page.add_collapsible("Costs without the Lyapunov penalties"):
        for group in groups:
            _add_table(page, tables.tabulate_costs(results, "performance", group))


def _add_oracle_gap(page: Page, results: BenchmarkComparison) -> None:
    gap_table = tables.tabulate_oracle_gap(results)
    if not gap_table.rows:
        return
    page.add_section(gap_table.title)
    page.add_paragraph(
        "The best schedule is planned with knowledge of the future, so it is a clairvoyant "
        "baseline and gets no rank. The room is the oracle gap: the fraction of the best constant "
        "design's cost that this schedule saves. Both come from a search, so neither is a proven "
        "optimum."
    )
    _add_table(page, gap_table, "")
    for group in tables.get_env_groups(results):
        _add_table(page, tables.tabulate_gap_closed(results, group))


def _add_worst_cases(page: Page, results: BenchmarkComparison) -> None:
    page.add_section("Worst seed and real time")
    page.add_paragraph(
        "The highest ratio of an agent's cost to the reference's on any one seed. An agent decides "
        "in real time if, in every episode, the 95th percentile of its decision times is at most "
        "the environment's interval."
    )
    for group in tables.get_env_groups(results):
        _add_table(page, tables.tabulate_worst_cases(results, group))


def _add_robustness(page: Page, results: BenchmarkComparison) -> None:
    groups = tables.get_env_groups(results)
    robustness_tables = [
        *(tables.tabulate_margins(results, group) for group in groups),
        *(tables.tabulate_nominal_stability(results, group) for group in groups),
    ]
    if not any(table.rows for table in robustness_tables):
        return
    page.add_section("Margins and nominal stability")
    page.add_paragraph(
        "Both are evaluated on the true plant at each redesign. Without required margins, a cell "
        "holds only the peak sensitivity. Nominal stability assumes no noise and constant loads "
        "and references, so it does not bound the error of a run. A missing certificate does not "
        "imply instability."
    )
    for table in robustness_tables:
        _add_table(page, table)


def _add_decision_times(page: Page, results: BenchmarkComparison) -> None:
    from . import figures

    plots = [
        (group.name, figure)
        for group in tables.get_env_groups(results)
        if (figure := figures.plot_cost_against_decision_time(results, group.envs))
    ]
    if plots:
        page.add_section("Cost against decision time")
    for name, figure in plots:
        prefix = f"{name}: lower" if name else "Lower"
        page.add_figure(figure, f"{prefix} left is better. {SCALE_NOTE}")


def _add_trajectories(page: Page, results: BenchmarkComparison) -> None:
    from . import figures

    plots = [
        (group.name, figure)
        for group in tables.get_env_groups(results)
        if (figure := figures.plot_trajectories(results, group.envs))
    ]
    if plots:
        page.add_section("Trajectories")
        page.add_paragraph(
            f"Seed 0, with the policies of training seed 0. With over {figures.MAX_TRACE_COUNT} "
            "agents, a panel shows the reference and the best agents of each information class."
        )
    for name, figure in plots:
        page.add_figure(figure, name)


def _add_learning_curves(page: Page, results: BenchmarkComparison) -> None:
    from . import figures

    if figure := figures.plot_learning_curves(results):
        page.add_section("Learning curves")
        page.add_figure(
            figure,
            "The mean cost of validation episodes, one line for each training seed. The policy "
            "at a line's minimum is the one evaluated. The dashed line is the reference agent's "
            "cost on the evaluation seeds.",
        )


def _add_details(page: Page, results: BenchmarkComparison) -> None:
    page.add_section("Each environment")
    for env in results.envs:
        with page.add_collapsible(env):
            _add_table(page, tables.tabulate_env_costs(results, env))
            _add_table(page, tables.tabulate_env_metrics(results, env))
    if (failures := tables.tabulate_failures(results)).rows:
        page.add_section(failures.title)
        _add_table(page, failures, "")
    page.add_section("Agents and setup")
    _add_table(page, tables.tabulate_agent_budgets(results))
    _add_table(page, tables.tabulate_labels(results))
    page.add_paragraph(f"Run on {'; '.join(results.manifest['runs'])}.")
    records = results.episodes.values()
    versions = sorted({pair for record in records for pair in record.get("versions", {}).items()})
    page.add_paragraph(", ".join(f"{name} {version}" for name, version in versions))


def render_notebook_html(results: BenchmarkComparison) -> str:
    """Return the rankings as an HTML fragment, or the progress of an unfinished benchmark."""
    page = Page(results.manifest["title"])
    try:
        _add_introduction(page, results)
        for group in tables.get_ranking_groups(results):
            _add_table(page, tables.tabulate_ranking(results, group))
    except ValueError as error:
        page.add_warning(f"{len(results.rows):,} episodes are finished: {error}.")
    return page.render(standalone=False)


def write_report(results: BenchmarkComparison, path: str | Path) -> None:
    """Write the report of a finished benchmark to ``path``, as a self-contained HTML page."""
    import matplotlib

    page = Page(results.manifest["title"])
    _add_introduction(page, results)
    # Labels are arbitrary text: they may contain "$", or glyphs that the font lacks.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        _add_rankings(page, results)
        _add_costs(page, results)
        _add_oracle_gap(page, results)
        _add_worst_cases(page, results)
        _add_robustness(page, results)
        _add_decision_times(page, results)
        _add_trajectories(page, results)
        _add_learning_curves(page, results)
        _add_details(page, results)
    page.save(path)
