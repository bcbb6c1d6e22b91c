"""A saved schedule as a pandapower network, and the values that it takes period by period."""

from typing import Any

import numpy as np
import pandapower

from distopt.core.arrays import Floats
from distopt.grid.controls import Control
from distopt.grid.matpower import read_case
from distopt.grid.pandapower.files import parse_net, quietly
from distopt.grid.pandapower.from_matpower import net_from
from distopt.report.saved import SavedSchedule


class Replay:
    def __init__(self, saved: SavedSchedule) -> None:
        self.saved, self.network = saved, saved.model.grid.network
        self.series: dict[tuple[str, str], dict[int, Floats]] = {}  # by (table, column), by index
        source, grid = saved.grid.source, saved.model.grid
        with quietly():
            if self.network.from_pandapower:
                self.net = parse_net(source.content, source.kept_as)
                self._adapt()
            else:
                tapped = {self.network.branches.name[branch] for branch in grid.tap_branches}
                case = read_case(source.content, source.kept_as)
                case["bus"][np.isin(case["bus"][:, 0], self.network.buses.number), 5] = (
                    self.network.buses.shunt.imag * self.network.base_mva
                )
                self.net = net_from(case, self.network, tapped)
            self._add_powers()
            for control in saved.model.controls.each:
                for column, element in zip(control.columns, control.elements, strict=True):
                    self._add_setting(control, column, element)
        for table, name in self.series:
            self.net[table][name] = self.net[table][name].astype(np.float64)
        self.set_period(0)

    def set_period(self, period: int) -> None:
        for (table, column), by_index in self.series.items():
            self.net[table].loc[list(by_index), column] = [
                values[period] for values in by_index.values()
            ]

    def _set(self, table: str, index: Any, column: str, values: Floats) -> None:
        self.series.setdefault((table, column), {})[int(index)] = values

    def _adapt(self) -> None:
        """Makes the study's changes to the user's own network."""
        net, study, generators = self.net, self.saved.grid.study, self.network.generators
        net.controller = net.controller.iloc[:0]
        for name in study.outages:
            table, number = name.split(":")[:2]
            net[table].loc[int(number), "closed" if table == "switch" else "in_service"] = False
        for (name, *_), bus in zip(generators.names, generators.bus, strict=True):
            if not self.network.buses.regulated[bus]:
                index = int(name.partition(":")[2])
                net.gen.loc[index, "in_service"] = False
                pandapower.create_sgen(net, net.gen.bus[index], 0.0, name=name)

    def _add_powers(self) -> None:
        saved, network, net, base = self.saved, self.network, self.net, self.network.base_mva
        for at, names in enumerate(network.injections.names):
            table, _, index = names[0].partition(":") if names else ("load", "", at)
            if table in ("load", "sgen"):
                power = saved.injection_power[:, at] * base * (1 if table == "load" else -1)
                self._set(table, index, "p_mw", power.real)
                self._set(table, index, "q_mvar", power.imag)
        for at, (names, bus) in enumerate(
            zip(network.generators.names, network.generators.bus, strict=True)
        ):
            table, _, index = names[0].partition(":") if names else ("gen", "", at)
            if not network.buses.regulated[bus]:
                table, index = (
                    "sgen",
                    net.sgen.index[net.sgen.name == names[0]][-1] if names else at,
                )
            if table in ("gen", "sgen") and int(index) in net[table].index:
                self._set(table, index, "p_mw", saved.generator_power[:, at].real * base)
        for (table, column), by_index in self.series.items():
            if column == "p_mw":
                net[table].loc[list(by_index), "scaling"] = 1.0

    def _add_setting(self, control: Control, column: int, element: str) -> None:
        net, grid, numbers = self.net, self.saved.model.grid, self.network.buses.number
        name, values = self.saved.model.controls.names[column], self.saved.settings[:, column]
        if element:
            table, _, index = element.partition(":")
            variable = {"shunt": "step", "sgen": "q_mvar"}.get(table, "tap_pos")
            self._set(table, index, variable, values + control.first_position)
        elif column < grid.voltage_columns.stop:
            node = self.network.regulated[column]
            fused = [bus for bus, at in self.network.bus_aliases.items() if at == node] or [
                numbers[node]
            ]
            for table in ("gen", "ext_grid"):
                for index in net[table].index[net[table].bus.isin(fused)]:
                    self._set(table, index, "vm_pu", values)
        elif column < grid.tap_columns.stop:
            index = net.trafo.index[net.trafo.name == name.removeprefix("tap:")][0]
            step = (control.last - control.first) / (control.positions - 1) or 1.0
            tap = {
                "tap_side": "hv",
                "tap_changer_type": "Ratio",
                "tap_min": 0,
                "tap_max": control.positions - 1,
                "tap_step_percent": 100 * step,
                "tap_neutral": (1 - control.first) / step,
                "tap_pos": 0.0,
            }
            for key, value in tap.items():
                net.trafo.loc[index, key] = value
            for shunt in net.shunt.index[net.shunt.name == f"{net.trafo.name[index]} hv"]:
                self._set("shunt", shunt, "q_mvar", net.shunt.q_mvar[shunt] / values**2)
            self._set("trafo", index, "tap_pos", ((values - control.first) / step).round(9))
        elif column < grid.shunt_columns.stop:
            bus = numbers[grid.shunt_buses[column - grid.shunt_columns.start]]
            self._set("shunt", pandapower.create_shunt(net, bus, 0.0, name=name), "q_mvar", -values)
        else:
            bus = numbers[grid.source_buses[column - grid.source_columns.start]]
            self._set("sgen", pandapower.create_sgen(net, bus, 0.0, name=name), "q_mvar", values)
