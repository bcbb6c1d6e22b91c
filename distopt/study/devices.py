"""Finds a study's devices in its network, and makes a control of each."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from distopt.core.arrays import Floats
from distopt.core.errors import InputError
from distopt.grid.controlled import ControlledNetwork
from distopt.grid.controls import Control, Controls
from distopt.grid.network import Network
from distopt.study.faults import Faults
from distopt.study.schema import GridStudy, Shunts, Switching


def find_controls(
    study: GridStudy, network: Network, faults: Faults, sites: tuple[str, Shunts] | None = None
) -> tuple[ControlledNetwork, Controls, Floats]:
    """The controlled network, its controls, and the settings that the network's file has."""
    found = _Devices(network, faults)
    found.add_voltages(study.voltages.fixed)
    for number, taps in enumerate(study.taps, 1):
        group = []
        for name in taps.branches:
            with faults.at(f"taps[{number}].branches"):
                branch = network.branch_index(name := "".join(name.split()))
                own = network.branches.ratio[branch]
                group.append(
                    found.control(f"tap:{name}", own, *taps.ratio, positions=taps.positions)
                )
                found.tap_branches.append(branch)
        found.add_group(f"taps[{number}]", group, taps, len(taps.branches))
    keyed = [(f"shunts[{number}].buses", shunts) for number, shunts in enumerate(study.shunts, 1)]
    for key, shunts in [*keyed, sites] if sites else keyed:
        group = []
        for bus in shunts.buses:
            with faults.at(key):
                group.append(found.shunt(bus, shunts))
        found.add_group(key.removesuffix(".buses"), group, shunts, len(shunts.buses))
    for number, sources in enumerate(study.sources, 1):
        for bus in sources.buses:
            with faults.at(f"sources[{number}].buses"):
                index = network.bus_index(bus)
                found.controls.append(found.control(f"source:{bus}", 0.0, *sources.mvar))
                found.source_buses.append(index)
    faults.raise_any()
    network = replace(network, buses=replace(network.buses, shunt=found.fixed_shunt))
    places = (found.tap_branches, found.shunt_buses, found.source_buses)
    branches, shunt_buses, source_buses = (np.array(place, np.int64) for place in places)
    grid = ControlledNetwork(network, branches, shunt_buses, source_buses)
    return grid, Controls(found.controls), np.array(list(found.own_settings.values()))


@dataclass
class _Devices:
    network: Network
    faults: Faults
    controls: list[Control] = field(default_factory=list)
    own_settings: dict[str, float] = field(default_factory=dict)  # in the order of their columns
    tap_branches: list[int] = field(default_factory=list)
    shunt_buses: list[int] = field(default_factory=list)
    source_buses: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.fixed_shunt = self.network.buses.shunt.copy()

    def control(self, name: str, own: float, *bounds: float, positions: int = 0) -> Control:
        if name in self.own_settings:
            raise InputError(f"{name} is listed twice. List it once.")
        self.own_settings[name] = float(own)
        first, last = map(float, bounds)
        return Control((name,), (len(self.own_settings) - 1,), first, last, positions)

    def add_voltages(self, fixed: list[int] | str) -> None:
        network, buses = self.network, self.network.buses
        held = set(network.regulated.tolist()) if isinstance(fixed, str) else set()
        for number in () if isinstance(fixed, str) else fixed:
            with self.faults.at("voltages.fixed"):
                if not buses.regulated[bus := network.bus_index(number)]:
                    raise InputError(
                        f"no generator holds the voltage of bus {number}. Leave it out."
                    )
                held.add(bus)
        for bus, own in zip(network.regulated.tolist(), network.setpoints, strict=True):
            low, high = (own, own) if bus in held else (buses.v_min[bus], buses.v_max[bus])
            if not 0 < low <= high < math.inf:
                self.faults.add(
                    "limits.voltage",
                    f"the voltage of bus {buses.number[bus]} is a control, and the network gives "
                    "it no usable limits. Set voltage = [low, high].",
                )
            self.controls.append(self.control(f"gen:{buses.number[bus]}", own, low, high))

    def shunt(self, number: int, spec: Shunts) -> Control:
        bus = self.network.bus_index(number)
        own = self.network.buses.shunt[bus].imag * self.network.base_mva
        switches_own = spec.mvar is None and spec.step_mvar is None
        if switches_own and own == 0:
            raise InputError(f"bus {number} has no shunt of its own to switch. Give step_mvar.")
        replaced = switches_own or spec.replaces_fixed
        bounds = spec.mvar or (0.0, (spec.step_mvar or 0) * (spec.steps or 0) or own)
        positions = spec.steps + 1 if spec.steps else 0
        control = self.control(f"shunt:{number}", own * replaced, *bounds, positions=positions)
        self.shunt_buses.append(bus)
        if replaced:
            self.fixed_shunt.imag[bus] = 0.0
        return control

    def add_group(self, key: str, group: list[Control], rules: Switching, listed: int) -> None:
        if len(group) < listed:
            return
        initial = rules.initial if isinstance(rules.initial, list) else [rules.initial] * listed
        if len(initial) != listed:
            self.faults.add(f"{key}.initial", f"give one position for all, or a list of {listed}.")
            return
        if rules.tied:
            if len(set(initial)) > 1 or len({control.positions for control in group}) > 1:
                self.faults.add(
                    f"{key}.tied", "tied devices need the same positions and initial position."
                )
            if len({(control.first, control.last) for control in group}) > 1:
                self.faults.add(f"{key}.tied", "tied devices need the same range of settings.")
            names, columns = zip(
                *((*control.names, *control.columns) for control in group), strict=True
            )
            group, initial = [replace(group[0], names=names, columns=columns)], initial[:1]
        for control, position in zip(group, initial, strict=True):
            if position is not None and position >= control.positions:
                last = control.positions - 1
                self.faults.add(
                    f"{key}.initial", f"positions run from 0 to {last}, not {position}."
                )
            self.controls.append(
                replace(
                    control,
                    max_moves_per_period=_limit(rules.max_moves_per_period),
                    max_moves=_limit(rules.max_moves),
                    initial=position,
                    cost_per_move=rules.cost_per_move * len(control.names),
                )
            )


def _limit(moves: int | None) -> float:
    return math.inf if moves is None else moves
