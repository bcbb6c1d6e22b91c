"""Reads the network that a study names, and gives it the study's limits and outages."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from distopt.core.errors import InputError, listed
from distopt.grid.matpower import parse_matpower, standard_case
from distopt.grid.network import Branches, Network
from distopt.study.faults import Faults
from distopt.study.inputs import Inputs
from distopt.study.schema import GridStudy, Limits


def read_network(reference: str, inputs: Inputs) -> tuple[Network, str]:
    """The network, and the path by which the resolved study names it."""
    library, _, name = reference.partition(":")
    path = standard_case(name) if library == "matpower" else inputs.find(reference)
    content, kept_as = inputs.read(path)
    return parse_matpower(content, path), kept_as


def study_network(study: GridStudy, inputs: Inputs, faults: Faults) -> Network:
    network = None
    with faults.at("network"):
        network, study.network = read_network(study.network, inputs)
    if network is None:
        faults.raise_any()
    assert network is not None
    with faults.at("outages"):
        network = without_branches(network, study.outages)
    with faults.at("voltages.released"):
        network = _released(network, study.voltages.released)
    return _limited(network, study.limits)


def without_branches(network: Network, names: list[str]) -> Network:
    if not names:
        return network
    branches = network.branches
    kept = np.setdiff1d(np.arange(len(branches)), [network.branch_index(name) for name in names])
    columns: dict[str, Any] = {
        f.name: np.asarray(getattr(branches, f.name))[kept] for f in fields(branches)
    }
    columns["name"] = tuple(columns["name"].tolist())
    network = replace(
        network, branches=Branches(**columns), idle_branches=network.idle_branches | set(names)
    )
    if len(island := network.unsupplied()):
        raise InputError(
            f"taking out {listed(names)} splits the network: bus "
            f"{listed(network.buses.number[island])} would have no supply. Choose other outages."
        )
    return network


def _released(network: Network, numbers: list[int]) -> Network:
    """The generators at these buses hold no voltage, and give no reactive power."""
    buses, generators = network.buses, network.generators
    released = np.isin(np.arange(len(buses)), [network.bus_index(number) for number in numbers])
    if (wrong := released & (buses.slack | ~buses.regulated)).any():
        raise InputError(
            f"bus {listed(buses.number[wrong])}: only a generator bus other than the slack can be "
            "released."
        )
    idle = released[generators.bus]
    generators = replace(
        generators,
        power=np.where(idle, generators.power.real, generators.power),
        q_min=np.where(idle, -np.inf, generators.q_min),
        q_max=np.where(idle, np.inf, generators.q_max),
    )
    return replace(
        network, buses=replace(buses, regulated=buses.regulated & ~released), generators=generators
    )


def _limited(network: Network, limits: Limits) -> Network:
    buses, generators, branches = network.buses, network.generators, network.branches
    if limits.voltage:
        low, high = (np.full(len(buses), limit) for limit in limits.voltage)
        buses = replace(buses, v_min=low, v_max=high)
    if not limits.generator_q:
        unlimited = np.full(len(generators.bus), np.inf)
        generators = replace(generators, q_min=-unlimited, q_max=unlimited)
    if not limits.branch_flow:
        branches = replace(branches, rating=np.full((len(branches), 2), np.inf))
    return replace(network, buses=buses, generators=generators, branches=branches)
