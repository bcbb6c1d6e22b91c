"""What a result says of its disturbed states."""

from collections import defaultdict
from collections.abc import Sequence

from distopt.core.errors import listed
from distopt.core.summary import LimitEntry, RunSummary
from distopt.core.wording import Table, Wording, limit_table, spans
from distopt.problems.dispatch.summary import SecuritySummary, UnsafeState

_MOST_LISTED = 20


def word_security(said: Wording, security: SecuritySummary, times: Sequence[str] = ()) -> None:
    unsafe, count = security["unsafe"], security["states"]
    if unscreened := security.get("unscreened_periods"):
        said.notes.append(
            f"The run was stopped before its disturbed states were screened in period "
            f"{spans(unscreened)}, so these count as unsafe. `distopt stress` screens them."
        )
    if unsafe:
        periods = {period for state in unsafe for period in state["periods"]}
        where = f"in period {spans(sorted(periods))}"
        said.fact("Security", f"{len(unsafe):,} of {count:,} disturbed states are unsafe, {where}")
        said.tables.append(_unsafe_table(unsafe))
    elif unscreened:
        said.fact("Security", f"unknown in period {spans(unscreened)}")
    elif count:
        said.fact("Security", f"safe in all {count:,} disturbed states of every period")
        said.tables.append(state_table("Nearest limits when disturbed", security["nearest"], times))
    else:
        said.fact("Security", "no disturbed state could be studied")
    by_reason = defaultdict(list)
    for name, reason in security["not_studied"].items():
        by_reason[reason].append(name)
    for reason, names in by_reason.items():
        said.notes.append(f"Not studied, since each {reason}: {listed(names)}.")


def word_price(said: Wording, run: RunSummary) -> None:
    """What the relaxation found out: the price of security, and what cannot be secured."""
    if run.security_price:
        said.fact(
            "Price of security", f"{run.security_price['mwh']:.4g} MWh, with continuous steps"
        )
        rows = [[state, f"{worth:.3g}"] for state, worth in run.security_price["set_by"].items()]
        header = ["state", "objective saved by limits 0.01 pu wider"]
        said.tables.append(Table("States that set the price", header, rows))
    if states := run.insecurable:
        rows = [[state, spans(periods)] for state, periods in states.items()][:_MOST_LISTED]
        title = _cut_title("States that even continuous steps cannot secure", len(states), "first")
        said.tables.append(Table(title, ["state", "periods"], rows, leads=True))


def state_table(title: str, entries: Sequence[LimitEntry], times: Sequence[str] = ()) -> Table:
    table = limit_table(_cut_title(title, len(entries)), entries[:_MOST_LISTED], times)
    rows = [[entry["state"], *row] for entry, row in zip(entries, table.rows, strict=False)]
    return table._replace(header=["state", *table.header], rows=rows)


def _unsafe_table(unsafe: Sequence[UnsafeState]) -> Table:
    rows = []
    for state in unsafe[:_MOST_LISTED]:
        worst = ["-"] * 4
        if state["worst"]:
            kind, element, _, value, limit, _ = limit_table("", [state["worst"]]).rows[0]
            worst = [kind, element, value, limit]
        unsolved = spans(state["unsolved_periods"]) or "-"
        rows.append([state["state"], spans(state["periods"]), unsolved, *worst])
    header = ["state", "periods", "no solution in", "worst limit on", "at", "value", "limit"]
    return Table(_cut_title("Unsafe states", len(unsafe)), header, rows, leads=True)


def _cut_title(title: str, count: int, which: str = "worst") -> str:
    return title if count <= _MOST_LISTED else f"{title}: the {which} {_MOST_LISTED} of {count:,}"
