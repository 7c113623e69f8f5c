"""A benchmark's ``summary.md``: the main tables, with their legend and caveats."""

from collections import Counter

from ...reports.formatting import abbreviate_names, escape_markdown, format_markdown_table
from ..definition.fingerprints import describe_changes
from . import tables
from .comparison import COST_METRICS, BenchmarkComparison


def build_summary_tables(results: BenchmarkComparison) -> list[tables.ResultTable]:
    """Return the non-empty main tables, in the order of ``summary.md``."""
    groups = tables.get_env_groups(results)
    all_tables = [
        *(tables.tabulate_ranking(results, group) for group in tables.get_ranking_groups(results)),
        *(
            tables.tabulate_costs(results, metric, group)
            for metric in COST_METRICS
            for group in groups
        ),
        *(tables.tabulate_relative_costs(results, group) for group in groups),
        tables.tabulate_oracle_gap(results),
        *(tables.tabulate_gap_closed(results, group) for group in groups),
        *(tables.tabulate_worst_cases(results, group) for group in groups),
        *(tables.tabulate_margins(results, group) for group in groups),
        *(tables.tabulate_nominal_stability(results, group) for group in groups),
        tables.tabulate_failures(results),
        tables.tabulate_agent_budgets(results),
    ]
    return [table for table in all_tables if table.rows]


def format_legend(results: BenchmarkComparison) -> str:
    """Return the paragraph that states the sample size and explains the tables."""
    manifest = results.manifest
    sample_size = (
        f"{len(tables.get_compared_rows(results)):,} episodes on {manifest['seeds']} paired seed(s)"
    )
    if any(key.agent for key in results.trainings):
        sample_size += f", for each of {manifest['training_seeds']} training seed(s)"
    return (
        f"{sample_size}. Costs are interquartile means, and lower is better; brackets hold 95% "
        "bootstrap intervals. An episode that failed or raised an exception has an infinite cost. "
        "Agents are ranked among those with the same information: only measurements, the plant's "
        "true current parameters, or the future."
    )


def _describe_mixed_versions(results: BenchmarkComparison) -> list[str]:
    """Return the ways in which the code of the records differs; empty if it is the same."""
    records = [*results.episodes.values(), *results.trainings.values()]
    code_ids = {record.get("code", "") for record in records}
    code_by_id = results.manifest.get("code", {})
    file_versions = {item for code_id in code_ids for item in code_by_id.get(code_id, {}).items()}
    version_counts = Counter(file for file, _ in file_versions)
    differences = []
    if changed_files := [file for file, count in version_counts.items() if count > 1]:
        differences.append(f"they differ in {describe_changes(changed_files)}")
    if "" in code_ids and len(code_ids) > 1:
        differences.append("some are from a release that did not record its code")
    return differences


def list_caveats(results: BenchmarkComparison) -> list[str]:
    """Return warnings about mixed code versions, and about episodes that the tables omit."""
    caveats = []
    if differences := _describe_mixed_versions(results):
        caveats.append(f"These results mix versions of qcodesign: {', and '.join(differences)}.")
    compared_rows = tables.get_compared_rows(results)
    if omitted_rows := [row for row in results.rows if row not in compared_rows]:
        agents = abbreviate_names(dict.fromkeys(row.agent for row in omitted_rows))
        caveats.append(
            f"{len(omitted_rows):,} more episode(s), of {agents}, are in results.csv but not in "
            "the tables, which use only the seeds that all agents share. Run the full experiment "
            "to include them."
        )
    return caveats


def markdown_summary(results: BenchmarkComparison) -> str:
    """Return the legend, the caveats and the main tables of ``results`` as Markdown."""
    blocks = [format_legend(results)]
    blocks += [f"**{escape_markdown(caveat)}**" for caveat in list_caveats(results)]
    for table in build_summary_tables(results):
        blocks += [
            f"### {escape_markdown(table.title)}",
            format_markdown_table(table.header, table.rows),
        ]
    return "\n\n".join(blocks) + "\n"
