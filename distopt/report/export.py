"""A saved schedule as files for other programs."""

import os
from pathlib import Path

import numpy as np

from distopt.core.errors import InputError, suggest
from distopt.grid.matpower import Case, branch_names, read_case
from distopt.grid.matpower_writer import case_of, case_text
from distopt.powerflow.batch import PowerFlow
from distopt.report.saved import SavedSchedule
from distopt.runs.folder import choose_folder, write_files
from distopt.runs.result import Result
from distopt.runs.tables import csv_bytes

_TABLES = ("schedule", "plan", "sweep", "generation", "actions", "solution", "statistics", "runs")


def export(
    folder: str | os.PathLike[str], to: str, out: str | os.PathLike[str] | None = None
) -> list[Path]:
    """Writes "csv", "matpower" or "pandapower" files into `out`, or the folder's export/."""
    writers = {"csv": _csv, "matpower": _matpower, "pandapower": _pandapower}
    if to not in writers:
        raise InputError(f"There is no format '{to}'. {suggest(to, writers)}")
    place = Path(folder, "export") if out is None else choose_folder(out, "")
    files = writers[to](Path(folder))
    for name, content in files.items():
        if (place / name).exists() and (place / name).read_bytes() != content:
            raise InputError(
                f"{place / name} exists with other content, and is not overwritten. Remove it, or "
                "give --out."
            )
    write_files(place, files)
    return [place / name for name in files]


def _csv(folder: Path) -> dict[str, bytes]:
    result, files = Result(folder), {}
    for name in _TABLES:
        if rows := result.rows(name):
            cells = (
                [" ".join(map(str, c)) if isinstance(c, list) else c for c in row.values()]
                for row in rows
            )
            files[f"{name}.csv"] = csv_bytes(rows[0], cells)
        if name == "schedule" and rows:
            wide: dict[int, dict[str, object]] = {}
            for row in rows:
                line = wide.setdefault(row["period"], {"period": row["period"]})
                line[row["device"]] = row["setting"]
                if row["position"] is not None:
                    line[f"{row['device']} position"] = row["position"]
            files["schedule-wide.csv"] = csv_bytes(
                wide[1], (line.values() for line in wide.values())
            )
    return files


def _matpower(folder: Path) -> dict[str, bytes]:
    saved = SavedSchedule(folder)
    grid, periods = saved.model.grid, saved.model.periods
    flow = PowerFlow(grid, saved.loading)
    flow.start_at(saved.model.own_settings)
    voltages = flow.solve_voltages(np.arange(periods), saved.settings)[1]
    source = saved.grid.source
    own = None if grid.network.from_pandapower else read_case(source.content, source.kept_as)
    files = {}
    for period, voltage in enumerate(
        np.where(np.isnan(voltages), grid.network.buses.voltage, voltages)
    ):
        name = f"period_{period + 1:0{len(str(periods))}}"
        files[f"{name}.m"] = case_text(name, _operating_point(saved, own, period, voltage)).encode()
    return files


def _operating_point(
    saved: SavedSchedule, own: Case | None, period: int, voltage: np.ndarray
) -> Case:
    """The user's own matrices where there are such, with this period's values in them."""
    grid, settings = saved.model.grid, saved.settings[period]
    network, base = grid.network, grid.network.base_mva
    buses, generators = network.buses, network.generators
    admittance, shunt = grid.admittances(settings)
    if own is None:
        case = case_of(network, admittance)
        bus, gen = np.arange(len(buses)), np.arange(len(generators.bus))
        case["bus"][:, 5] += (shunt - buses.shunt).imag * base
    else:
        case = {name: matrix.copy() for name, matrix in own.items()}
        bus = np.flatnonzero(np.isin(case["bus"][:, 0], buses.number))
        gen = np.flatnonzero((case["gen"][:, 7] > 0) & np.isin(case["gen"][:, 0], buses.number))
        names = branch_names(case["branch"])
        case["branch"][:, 10] = np.isin(names, network.branches.name)
        case["branch"][[names.index(network.branches.name[b]) for b in grid.tap_branches], 8] = (
            settings[grid.tap_columns]
        )
        case["bus"][bus, 1] = 1 + buses.regulated.astype(int) + buses.slack
        case["bus"][bus[:, None], [5, 11, 12]] = np.column_stack(
            [shunt.imag * base, buses.v_max, buses.v_min]
        )
    # Reactive sources count as less load, and a load that follows its voltage as what it draws.
    load = (
        saved.loading.generation[period]
        - grid.injection(saved.loading, period, settings, np.abs(voltage))
    ) * base
    angle = np.degrees(network.unwrapped_angles(voltage))
    case["bus"][bus[:, None], [2, 3, 7, 8]] = np.column_stack(
        [load.real, load.imag, np.abs(voltage), angle]
    )
    setpoint, power = np.abs(voltage), saved.generator_power[period] * base
    setpoint[network.regulated] = settings[grid.voltage_columns]
    case["gen"][gen[:, None], [1, 2, 5]] = np.column_stack(
        [power.real, power.imag, setpoint[generators.bus]]
    )
    return case


def _pandapower(folder: Path) -> dict[str, bytes]:
    import pandas
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData

    from distopt.grid.pandapower.files import net_bytes, quietly
    from distopt.report.replay import Replay

    replay = Replay(SavedSchedule(folder))
    with quietly():
        for (table, column), by_index in replay.series.items():
            data = DFData(
                pandas.DataFrame({str(index): values for index, values in by_index.items()})
            )
            ConstControl(
                replay.net,
                table,
                column,
                list(by_index),
                list(data.df.columns),
                data,
                recycle=False,
            )
    return {"network.json": net_bytes(replay.net)}
