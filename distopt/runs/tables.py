"""Tables as CSV, Markdown and LaTeX. Names that users chose stay plain text in each."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from distopt.core.search import Columns

_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "\n": " ",
}  # fmt: skip


class Table(NamedTuple):
    """Worded and rounded, for people to read."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def rows_of(columns: Columns) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def number(value: float | None, form: str = ".7g") -> str:
    return "-" if value is None else format(value, form)


def csv_bytes(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> bytes:
    def inert(cell: Any) -> Any:
        # A spreadsheet would run such a cell as a formula.
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r]", cell) else cell

    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
        map(inert, row) for row in (header, *rows)
    )
    return text.getvalue().encode()


def markdown(table: Table) -> str:
    def line(cells: Iterable[str]) -> str:
        escaped = (re.sub(r"([\\|*_`<>\[\]&])", r"\\\1", cell).replace("\n", " ") for cell in cells)
        return f"| {' | '.join(escaped)} |\n"

    rule = "|" + " --- |" * len(table.header) + "\n"
    title = f"**{line([table.title])[2:-3]}**\n\n"
    return "".join([title, line(table.header), rule, *map(line, table.rows)])


def latex(table: Table) -> str:
    def text(cell: str) -> str:
        return "".join(_LATEX.get(char, char) for char in cell)

    lines = [" & ".join(map(text, row)) + r" \\" for row in (table.header, *table.rows)]
    return "\n".join([
        r"\begin{table}", r"\centering", rf"\caption{{{text(table.title)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}", r"\end{table}", "",
    ])  # fmt: skip


def comparison_tables(tables: Mapping[str, Columns], summary: Mapping[str, Any]) -> list[Table]:
    figures, labels = rows_of(tables["statistics"]), summary["algorithms"]
    tests = rows_of(tables["tests"]) if "tests" in tables else []
    by_scenario = summary["scenarios"] is not None

    def listing(title: str, rows: list[dict[str, Any]], **forms: str) -> Table:
        forms = ({"scenario": "d"} if by_scenario else {}) | forms
        header = [name.replace("_", " ") for name in forms]
        return Table(title, header, [[number(row[n], f) for n, f in forms.items()] for row in rows])

    goal = "feasibility" if summary["goal"] is None else f"a feasible {summary['goal']:g}"
    shown = [
        listing("Objective of the feasible runs", figures, algorithm="s", feasible_rate=".1%",
                best=".7g", mean=".7g", worst=".7g", deviation=".2g"),
        listing(f"Mean effort, and median effort to reach {goal}", figures, algorithm="s",
                evaluations=",.0f", seconds=".3g", goal_rate=".1%", evaluations_to_goal=",.0f",
                seconds_to_goal=".3g"),
    ]  # fmt: skip
    title = "Rank-sum tests with Holm's correction, at the 5% level"
    if tests and by_scenario:
        counts = Counter((test["algorithm"], test["rival"], test["verdict"]) for test in tests)
        verdicts = ("better", "similar", "worse")
        pairs = dict.fromkeys(key[:2] for key in counts)
        rows = [[*pair, *(str(counts[*pair, verdict]) for verdict in verdicts)] for pair in pairs]
        shown.append(
            Table(f"{title}: counts of scenarios", ["algorithm", "rival", *verdicts], rows)
        )
    elif tests:
        shown.append(
            listing(title, tests, algorithm="s", rival="s", p=".2g", p_holm=".2g", verdict="s")
        )
    if by_scenario and len(labels) > 1:
        groups = [figures[at : at + len(labels)] for at in range(0, len(figures), len(labels))]
        for title, cell in (
            (
                "Mean (deviation)",
                lambda row: f"{number(row['mean'], '.5g')} ({number(row['deviation'], '.1e')})",
            ),
            ("Feasible rate", lambda row: number(row["feasible_rate"], ".1%")),
        ):
            rows = [[str(group[0]["scenario"]), *map(cell, group)] for group in groups]
            shown.append(Table(f"{title} by scenario", ["scenario", *labels], rows))
    if len(labels) > 1:
        p_value = "" if summary["friedman_p"] is None else f" (p = {summary['friedman_p']:.2g})"
        rows = [
            [row["algorithm"], f"{row['friedman_rank']:.2f}"] for row in rows_of(tables["ranks"])
        ]
        title = f"Friedman ranks over {summary['friedman_blocks']}, lowest best{p_value}"
        shown.append(Table(title, ["algorithm", "rank"], rows))
    return shown


def comparison_documents(
    tables: Mapping[str, Columns], summary: Mapping[str, Any]
) -> dict[str, bytes]:
    shown = comparison_tables(tables, summary)
    return {
        **{
            f"{name}.csv": csv_bytes(table, zip(*table.values(), strict=True))
            for name, table in tables.items()
        },
        "tables.md": "\n".join(map(markdown, shown)).encode(),
        "tables.tex": "\n".join(map(latex, shown)).encode(),
    }
