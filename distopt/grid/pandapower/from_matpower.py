"""A MATPOWER case as a pandapower network with the same power flow, made from its raw matrices.

pandapower's own converter turns transformers round where the from-bus has the lower voltage, and
drops their charging, so its result can be another network.
"""

import numpy as np
import pandapower

from distopt.core.arrays import Bools, Floats
from distopt.grid.matpower import Case, branch_names
from distopt.grid.network import Network
from distopt.grid.pandapower.files import Net


def net_from(case: Case, network: Network, tapped: set[str]) -> Net:
    """Of what `network` has in service. Elements are in its order, and branches have its names."""
    base, buses, generators = network.base_mva, network.buses, network.generators
    net = pandapower.create_empty_network(sn_mva=base)
    bus = case["bus"][np.isin(case["bus"][:, 0], buses.number)]
    kilovolts = np.where(bus[:, 9] > 0, bus[:, 9], 1.0)
    pandapower.create_buses(
        net, len(bus), kilovolts, index=buses.number, min_vm_pu=buses.v_min, max_vm_pu=buses.v_max
    )
    pandapower.create_loads(net, buses.number, bus[:, 2], bus[:, 3])
    if (own := bus[:, 4:6].any(axis=1)).any():
        pandapower.create_shunts(net, buses.number[own], -bus[own, 5], bus[own, 4])
    setpoint = dict(zip(network.regulated.tolist(), network.setpoints, strict=True))
    for slack in np.flatnonzero(buses.slack):
        pandapower.create_ext_grid(net, buses.number[slack], setpoint[slack], bus[slack, 8])
    holding, index = buses.regulated[generators.bus], np.arange(len(generators.bus))
    power = generators.power * base
    if (machines := holding & ~buses.slack[generators.bus]).any():
        voltage = [setpoint[at] for at in generators.bus[machines]]
        pandapower.create_gens(
            net, generators.number[machines], power.real[machines], voltage, index=index[machines]
        )
    if not holding.all():
        pandapower.create_sgens(
            net,
            generators.number[~holding],
            power.real[~holding],
            power.imag[~holding],
            index=index[~holding],
        )
    names = np.array(branch_names(case["branch"]))
    live = np.isin(names, network.branches.name)
    _add_branches(net, case["branch"][live], names[live], np.isin(names[live], list(tapped)))
    return net


def _add_branches(net: Net, branch: Floats, names: np.ndarray, tapped: Bools) -> None:
    (start, end), (r, x, b) = branch[:, :2].T.astype(np.int64), branch[:, 2:5].T
    ratio = np.where(tapped | (branch[:, 8] == 0), 1.0, branch[:, 8])
    turned = tapped | (ratio != 1) | (branch[:, 9] != 0)
    kilovolts = [net.bus.vn_kv[side].to_numpy() for side in (start, end)]
    if turned.any():
        pandapower.create_transformers_from_parameters(
            net,
            start[turned],
            end[turned],
            net.sn_mva,
            (kilovolts[0] * ratio)[turned],
            kilovolts[1][turned],
            vkr_percent=100 * r[turned],
            vk_percent=100 * np.copysign(np.hypot(r, x), x)[turned],
            pfe_kw=0,
            i0_percent=0,
            shift_degree=branch[turned, 9],
            name=names[turned],
        )
    # A pandapower transformer has no charging, so that becomes a shunt at each of its ends.
    if (charged := turned & (b != 0)).any():
        for side, buses, scale in (("hv", start, ratio**-2), ("lv", end, 1.0)):
            mvar, labels = (
                -b / 2 * scale * net.sn_mva,
                [f"{name} {side}" for name in names[charged]],
            )
            pandapower.create_shunts(net, buses[charged], mvar[charged], name=labels)
    if (lines := ~turned).any():
        ohms, rating = kilovolts[0][lines] ** 2 / net.sn_mva, branch[lines, 5]
        pandapower.create_lines_from_parameters(
            net,
            start[lines],
            end[lines],
            1.0,
            r[lines] * ohms,
            x[lines] * ohms,
            c_nf_per_km=b[lines] / ohms / (2e-9 * np.pi * net.f_hz),
            max_i_ka=np.where(rating > 0, rating, 1e9) / np.sqrt(3) / kilovolts[0][lines],
            name=names[lines],
        )
