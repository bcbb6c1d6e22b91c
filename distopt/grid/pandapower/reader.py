"""A pandapower network as a `Network`. Its admittances come from pandapower's own builder."""

import copy
import logging
from typing import Any

import numpy as np
from pandapower.pypower import idx_brch, idx_bus

from distopt.core.arrays import Bools, Complexes, Floats, Ints
from distopt.core.errors import InputError, listed
from distopt.grid.network import Branches, Buses, Generators, Injections, Network
from distopt.grid.pandapower.devices import admittances, names_of, shunt_devices, tap_devices
from distopt.grid.pandapower.files import Net, quietly, run_power_flow

DEFAULT_VOLTAGE = 0.9, 1.1

_NOT_MODELLED = (
    "asymmetric_load", "asymmetric_sgen", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar",
    "dcline", "line_dc", "source_dc", "load_dc",
)  # fmt: skip
_AT_A_BUS = ("load", "sgen", "gen", "storage", "motor", "ward", "xward")


def network_from(net: Net, source: object) -> Network:
    """Leaves `net` as it is."""
    try:
        with quietly():
            net = copy.deepcopy(net)
            _refuse_what_is_not_modelled(net)
            if not run_power_flow(net):
                raise InputError(
                    "pandapower's own power flow does not converge on it. Mend that first."
                )
            return _Reader(net).network()
    except InputError as error:
        raise InputError(
            "\n".join(f"{source}: {line}" for line in str(error).splitlines())
        ) from None
    except Exception as error:  # pandapower's errors on faulty tables have no common class
        raise InputError(f"{source}: pandapower cannot build its model: {error!r:.300}") from error


def column(table: Any, name: str, default: float) -> Floats:
    values = (
        table[name].to_numpy(np.float64, na_value=np.nan)
        if name in table
        else np.full(len(table), np.nan)
    )
    return np.where(np.isnan(values), default, values)


def _refuse_what_is_not_modelled(net: Net) -> None:
    faults = [
        f"{name} {listed(net[name].index[running])}: this kind of element is not modelled. "
        "Replace it, or take it out of service."
        for name in _NOT_MODELLED
        if name in net and (running := column(net[name], "in_service", 1) > 0).any()
    ]
    if (curves := (column(net.gen, "reactive_capability_curve", 0) > 0) & net.gen.in_service).any():
        faults.append(
            f"gen {listed(net.gen.index[curves])}: capability curves are not modelled. Use "
            "min_q_mvar and max_q_mvar."
        )
    faults += [
        f"user_pf_options: {option} is not modelled. Switch it off."
        for option in ("distributed_slack", "tdpf")
        if net.user_pf_options.get(option)
    ]
    if not net.ext_grid.in_service.any() and not (net.gen.slack & net.gen.in_service).any():
        faults.append("no external grid or slack generator is in service. Add one.")
    if faults:
        raise InputError("\n".join(faults))
    if count := int(column(net.controller, "in_service", 0).sum()):
        logging.getLogger("distopt").warning(
            "The network's %d controllers are not run: the study decides the settings.", count
        )


class _Reader:
    """A *node* is a bus of pandapower's solved model: fused buses are one, and some are its own."""

    def __init__(self, net: Net) -> None:
        self.net, self.model, self.base = net, net._ppc["internal"], float(net.sn_mva)
        self.size, self.lookups = len(self.model["bus"]), copy.deepcopy(net._pd2ppc_lookups)
        self.branch_table = net._ppc["branch"].copy()
        self.live_buses = net.bus.index[
            net.bus.in_service & (self.lookups["bus"][net.bus.index] < self.size)
        ]

    def nodes(self, buses: Any) -> Ints:
        return self.lookups["bus"][np.asarray(buses, np.int64)].astype(np.int64)

    def running(self, name: str) -> Any:
        table = self.net[name]
        return table[table.in_service & table.bus.isin(self.live_buses)]

    def network(self) -> Network:
        net = self.net
        cut_off = net.bus.index[net.bus.in_service].difference(self.live_buses)
        for name in _AT_A_BUS:
            if (stranded := net[name].in_service & net[name].bus.isin(cut_off)).any():
                raise InputError(
                    f"{name} {listed(net[name].index[stranded])}: on an island, with no path to "
                    "an external grid. Close a switch, or take the island's buses out of service."
                )
        generators, names = self.generators(), self.branch_names()
        shunts = shunt_devices(net, self.running("shunt"))
        branches = self.branches(names, shunts)
        aliases = dict(
            zip(self.live_buses.tolist(), self.nodes(self.live_buses).tolist(), strict=True)
        )
        return Network(
            base_mva=self.base,
            buses=self.buses(generators),
            injections=self.injections(),
            generators=generators,
            branches=branches,
            idle_buses=frozenset(net.bus.index.difference(self.live_buses).tolist()),
            idle_branches=frozenset(names) - set(branches.name),
            rates_current=True,
            bus_aliases=aliases,
            devices=(*tap_devices(net, names, self.model["branch_is"]), *shunts),
        )

    def buses(self, generators: Generators) -> Buses:
        table, nodes, solved = (
            self.net.bus.loc[self.live_buses],
            self.nodes(self.live_buses),
            self.model["bus"].real,
        )
        number = -1 - np.arange(self.size)
        number[nodes[::-1]] = table.index[::-1]
        own = generators.number >= 0
        number[generators.bus[own][::-1]] = generators.number[own][::-1]
        v_min, v_max = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        low, high = column(table, "min_vm_pu", 0), column(table, "max_vm_pu", 2)  # its own "none"
        np.maximum.at(v_min, nodes, np.where(low > 0, low, DEFAULT_VOLTAGE[0]))
        np.minimum.at(v_max, nodes, np.where(high < 2, high, DEFAULT_VOLTAGE[1]))
        shunt = np.zeros(self.size, np.complex128)
        inner = number < 0  # the shunts of users' buses become devices and loads
        shunt[inner] = (solved[inner, idx_bus.GS] + 1j * solved[inner, idx_bus.BS]) / self.base
        kind = solved[:, idx_bus.BUS_TYPE]
        voltage = solved[:, idx_bus.VM] * np.exp(1j * np.radians(solved[:, idx_bus.VA]))
        return Buses(number, kind == idx_bus.REF, kind != idx_bus.PQ, shunt, voltage, v_min, v_max)

    def injections(self) -> Injections:
        net = self.net
        parts: list[tuple[Any, ...]] = []

        def add(kind: str, name: str, table: Any, power: Any, shares: Any = None) -> None:
            nodes = self.nodes(table.bus)
            limits = np.column_stack(
                [column(table, f"{end}_q_mvar", np.nan) for end in ("min", "max")]
            )
            shares = by_node[nodes] if shares is None else np.tile(shares, (len(table), 1))
            power = np.asarray(power, np.complex128) / self.base
            parts.append(
                (
                    np.full(len(table), kind),
                    nodes,
                    table.bus.to_numpy(np.int64),
                    power,
                    shares,
                    limits,
                    names_of(name, table),
                )
            )

        # pandapower gives all constant power at a bus the mean voltage dependence of its loads.
        solved = self.model["bus"].real
        by_node = (
            solved[:, [idx_bus.CID_P, idx_bus.CZD_P]]
            + 1j * solved[:, [idx_bus.CID_Q, idx_bus.CZD_Q]]
        )
        for name, kind, sign in (
            ("load", "load", 1),
            ("sgen", "renewable", -1),
            ("storage", "other", 1),
        ):
            table = self.running(name)
            add(kind, name, table, sign * (table.p_mw + 1j * table.q_mvar) * table.scaling)
        motors = self.running("motor")
        drawn = net.res_motor.loc[motors.index]
        add("other", "motor", motors, drawn.p_mw + 1j * drawn.q_mvar)
        for name in ("ward", "xward"):
            table = self.running(name)
            add("other", name, table, table.ps_mw + 1j * table.qs_mvar)
            add("other", name, table, table.pz_mw + 1j * table.qz_mvar, [0, 1 + 1j])
        *arrays, names = zip(*parts, strict=True)
        kinds, bus, number, power, shares, limits = map(np.concatenate, arrays)
        return Injections(kinds, bus, number, power, sum(names, ()), shares, limits)

    def generators(self) -> Generators:
        grids, machines, wards = (self.running(name) for name in ("ext_grid", "gen", "xward"))
        behind_wards: Any = (
            self.nodes(self.lookups["aux"]["xward"][self.net.xward.index.get_indexer(wards.index)])
            if len(wards)
            else []
        )

        def joined(name: str, default: float) -> Floats:
            return np.concatenate(
                [column(table, name, default) for table in (grids, machines, wards)]
            )

        bus = np.concatenate(
            [self.nodes(grids.bus), self.nodes(machines.bus), behind_wards]
        ).astype(np.int64)
        number = np.concatenate([grids.bus, machines.bus, np.full(len(wards), -1)]).astype(np.int64)
        return Generators(
            bus=bus,
            number=number,
            names=names_of("ext_grid", grids)
            + names_of("gen", machines)
            + names_of("xward", wards),
            power=(joined("p_mw", 0) * joined("scaling", 1) / self.base).astype(np.complex128),
            setpoint=joined("vm_pu", 1),
            p_min=joined("min_p_mw", -np.inf) / self.base,
            p_max=joined("max_p_mw", np.inf) / self.base,
            q_min=joined("min_q_mvar", -np.inf) / self.base,
            q_max=joined("max_q_mvar", np.inf) / self.base,
            cost=None,
        )

    def branch_names(self) -> list[str]:
        names = []
        for name in self.lookups["branch"]:
            index = (
                self.net[name].index[self.net._impedance_bb_switches]
                if name == "switch"
                else self.net[name].index
            )
            windings = (":hv", ":mv", ":lv") if name == "trafo3w" else ("",)
            names += [f"{name}:{number}{winding}" for winding in windings for number in index]
        return names

    def ratings(self, name: str, kilovolts: Floats) -> Floats:
        """The current that each end of a table's branches may carry, as MVA at 1 pu."""
        table = self.net[name]
        share = (
            column(table, "max_loading_percent", 100)
            / 100
            * column(table, "df", 1)
            * column(table, "parallel", 1)
        )
        if name == "line":
            return np.sqrt(3) * kilovolts * (share * column(table, "max_i_ka", np.inf))[:, None]
        if name == "trafo":
            rated = table[["vn_hv_kv", "vn_lv_kv"]].to_numpy(np.float64)
            return kilovolts / rated * (share * column(table, "sn_mva", np.inf))[:, None]
        if name == "trafo3w":
            sides = [
                share * column(table, f"sn_{s}_mva", np.inf) / column(table, f"vn_{s}_kv", 1)
                for s in ("hv", "mv", "lv")
            ]
            outer_end = np.repeat([[1, np.inf], [np.inf, 1], [np.inf, 1]], len(table), axis=0)
            return kilovolts * np.concatenate(sides)[:, None] * outer_end
        if name == "switch":
            return (
                np.sqrt(3)
                * kilovolts
                * column(table, "in_ka", np.inf)[self.net._impedance_bb_switches, None]
            )
        return np.full(kilovolts.shape, np.inf)

    def branches(self, names: list[str], shunts: Any) -> Branches:
        """A shunt follows the others, as a branch from its bus to itself with one admittance."""
        live: Bools = self.model["branch_is"]
        ends = self.branch_table[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64)
        kilovolts = self.net._ppc["bus"][ends, idx_bus.BASE_KV].real
        rating = np.vstack(
            [np.empty((0, 2))]
            + [
                self.ratings(name, kilovolts[slice(*rows)])
                for name, rows in self.lookups["branch"].items()
            ]
        )
        rating = np.where(rating > 0, rating / self.base, np.inf)
        at = self.nodes(self.running("shunt").bus)
        nominal: Complexes = np.vstack(
            [admittances(self.branch_table[live]), *(shunt.own_admittance() for shunt in shunts)]
        )
        ends, unlimited = (
            np.vstack([ends[live], np.column_stack([at, at])]),
            np.full(len(nominal), np.inf),
        )
        return Branches(
            name=(*np.array(names, str)[live].tolist(), *(shunt.branches[0] for shunt in shunts)),
            start=ends[:, 0],
            end=ends[:, 1],
            nominal=nominal,
            ratio=np.ones(len(nominal)),
            rating=np.vstack([rating[live], np.full((len(at), 2), np.inf)]),
            angle_min=-unlimited,
            angle_max=unlimited,
        )
