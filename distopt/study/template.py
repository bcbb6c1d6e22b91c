"""A first study for a network: the controls found in it, with comments on what to change."""

import json
import logging
import os
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from distopt.core.errors import InputError
from distopt.grid.network import Device, Network
from distopt.study.inputs import Inputs
from distopt.study.networks import read_network

_PROFILE = """\
# Without a profile there is one period of one hour. For a day, save a table with a header and a
# row per period (CSV, Excel, Parquet or Arrow), and say which column scales which loads.
# [profile]
# file = "loads.csv"
# generation = "follow-load"  # generators follow the total load; otherwise they stay as they are
#
# [profile.loads]
# households = "rest"  # COLUMN = [bus numbers or names], or "rest"
"""
_MOVES = """\
# max_moves_per_period = 2
# max_moves = 20
# initial = {initial}  # the positions before the first period
"""


def init(network: Any, out: str | os.PathLike[str] = "study.toml") -> Path:
    """Writes a study for a network: a path, a name, or a pandapower network, saved beside it."""
    out, files = Path(out), {}
    if isinstance(network, str | os.PathLike):
        reference, inputs = os.fspath(network), Inputs(Path())
        found = read_network(reference, inputs)
        if reference.partition(":")[0] not in ("matpower", "pandapower"):
            reference = Path(
                os.path.relpath(inputs.find(reference).resolve(), out.resolve().parent)
            ).as_posix()
    else:
        found = read_network("", Inputs(Path(), network))
        reference, files[out.with_suffix(".json")] = out.with_suffix(".json").name, found.content
    files[out] = study_text(reference, found.network).encode()
    if taken := [path for path in files if os.path.lexists(path)]:
        raise InputError(
            f"{taken[0]} exists already, and nothing is overwritten. Choose another --out."
        )
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}.") from None
    return out


def study_text(reference: str, network: Network) -> str:
    head = f'network = {_quoted(reference)}\nobjective = "losses"  # or "voltage_deviation"\n'
    found = _own_devices(network) if network.from_pandapower else _guessed_devices(network)
    return "\n".join([head, _limits(network), _PROFILE, _voltages(network), *found])


def _quoted(item: object) -> str:
    return json.dumps(item, ensure_ascii=False).replace("\x7f", "\\u007f")


def _list(items: Iterable[object]) -> str:
    words = [_quoted(item).replace(" ", "\0") for item in items]
    lines = textwrap.wrap(", ".join(words), 80, break_long_words=False, break_on_hyphens=False)
    text = "".join(lines) if len(lines) < 2 else "\n  " + "\n  ".join(lines) + ",\n"
    return f"[{text}]".replace("\0", " ")


def _limits(network: Network) -> str:
    buses, named = network.buses, network.buses.number >= 0
    low, high = buses.v_min[named].min(), buses.v_max[named].max()
    usable = bool((buses.v_min[buses.regulated & named] > 0).all() and np.isfinite(high))
    return f"""\
# The network's own limits hold: voltages from {low:g} to {high:g} pu at the widest.
[limits]
{"# " * usable}voltage = [0.95, 1.05]
# generator_q = false
# branch_flow = false
"""


def _voltages(network: Network) -> str:
    machines = zip(network.generators.number.tolist(), network.generators.names, strict=True)
    outside = {number for number, names in machines if names and names[0].startswith("ext_grid")}
    return f"""\
# The voltage of every generator's or external grid's bus is a control, unless it is fixed here.
[voltages]
fixed = {_list(sorted(outside))}
"""


def _guessed_devices(network: Network) -> Iterator[str]:
    branches = network.branches
    if len(taps := np.flatnonzero(branches.ratio != 1)):
        yield (
            "# MATPOWER gives no tap ranges. These are the transformers that are off their "
            "nominal ratio,\n"
            "# with a usual range: remove those that cannot move under load, and correct the "
            "rest.\n"
            f"[[taps]]\nbranches = {_list(branches.name[tap] for tap in taps)}\n"
            "ratio = [0.9, 1.1]\npositions = 33\n" + _MOVES.format(initial=16)
        )
    if len(shunts := np.flatnonzero(network.buses.shunt.imag)):
        yield (
            "# The network's shunts, each switched as a whole. Remove those that are "
            f"fixed.\n[[shunts]]\nbuses = {_list(network.buses.number[shunts].tolist())}\nsteps = "
            "1\n" + _MOVES.format(initial=1)
        )


def _own_devices(network: Network) -> Iterator[str]:
    uses = Counter(name for device in network.devices for name in device.names)

    def called(device: Device) -> str:
        own = device.names[1 : 2 if device.kind == "shunt" else -1]
        return own[0] if own and uses[own[0]] == 1 else device.names[0]

    for device in network.devices:
        if device.idle_because:
            note = f"{device.names[0]} has no effect: {device.idle_because}. It is left out."
            logging.getLogger("distopt").warning(note)
            yield f"# {note}\n"
    for kind, table, key in (("tap", "taps", "branches"), ("shunt", "shunts", "elements")):
        if devices := [d for d in network.devices if d.kind == kind and not d.idle_because]:
            now = json.dumps(
                [round(device.own_position) + device.first_position for device in devices]
            )
            yield (
                f"# The network's {table}, with their own positions. Remove those that cannot "
                f"move under load.\n[[{table}]]\n{key} = {_list(map(called, devices))}\n"
                + _MOVES.format(initial=now)
            )
    feeds = network.injections
    free = (
        (feeds.kind == "renewable")
        & (feeds.q_range[:, 0] < feeds.q_range[:, 1])
        & ~np.isin(feeds.bus, network.dependent)
    )
    if (free := free & np.isfinite(feeds.q_range).all(axis=1)).any():
        yield (
            "# Static generators with a reactive range of their own.\n[[sources]]\nelements = "
            f"{_list(feeds.names[at][0] for at in np.flatnonzero(free))}\n"
        )
