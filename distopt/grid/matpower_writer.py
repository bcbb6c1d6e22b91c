"""Writes one operating point as a MATPOWER case."""

import numpy as np

from distopt.core.arrays import Complexes, Floats
from distopt.core.errors import InputError, listed
from distopt.grid.matpower import Case
from distopt.grid.network import Network


def case_text(name: str, case: Case) -> str:
    lines = [
        f"function mpc = {name}",
        "mpc.version = '2';",
        f"mpc.baseMVA = {case['baseMVA'].item()!r};",
    ]
    for field in ("bus", "gen", "branch", "gencost"):
        if field in case and case[field].size:
            rows = (
                "\t".join(repr(value + 0.0).removesuffix(".0") for value in row)
                for row in case[field].tolist()
            )
            lines += [
                f"mpc.{field} = [",
                *(f"\t{row.replace('inf', 'Inf')};" for row in rows),
                "];",
            ]
    return "\n".join(lines) + "\n"


def case_of(network: Network, admittance: Complexes) -> Case:
    """The structure of a network that came from elsewhere, with these branch admittances.

    Bus numbers are the user's plus one, since MATPOWER has no bus 0. Inner nodes follow them. What
    a MATPOWER branch cannot hold, such as iron losses, becomes a shunt at its ends.
    """
    buses, branches, generators, base = (
        network.buses,
        network.branches,
        network.generators,
        network.base_mva,
    )
    number = np.where(buses.number >= 0, buses.number + 1, buses.number.max() + 1 - buses.number)
    real = branches.start != branches.end
    at_start, onward, back, at_end = admittance[real].T
    if (lopsided := ~np.isclose(np.abs(onward), np.abs(back), rtol=1e-9)).any():
        names = np.array(branches.name)[real][lopsided]
        raise InputError(
            f"{listed(names)}: MATPOWER cannot hold an impedance that differs by direction. "
            "Export to pandapower."
        )
    ratio, turn = np.sqrt(np.abs(at_end / at_start)), np.sqrt(onward / back)
    # The root is known up to its sign, and a passive series element settles that.
    series = -onward * ratio / turn
    wrong = (series * at_end.conj()).real < 0
    turn[wrong], series[wrong] = -turn[wrong], -series[wrong]
    charging = 1j * (at_end - series).imag
    shunt = buses.shunt.copy()
    np.add.at(shunt, branches.start[~real], admittance[~real, 0])
    np.add.at(shunt, branches.start[real], at_start - (series + charging) / ratio**2)
    np.add.at(shunt, branches.end[real], at_end - series - charging)

    rating = np.nan_to_num(branches.rating[real].min(axis=1) * base, posinf=0)
    ends, impedance = (number[side[real]] for side in (branches.start, branches.end)), 1 / series
    kind = 1 + buses.regulated.astype(int) + buses.slack
    limits = (
        part.clip(-1e4, 1e4) * base
        for part in (generators.q_max, generators.q_min, generators.p_max, generators.p_min)
    )
    q_max, q_min, p_max, p_min = limits
    return {
        "baseMVA": np.array([[base]]),
        "bus": _columns(
            number,
            kind,
            0,
            0,
            shunt.real * base,
            shunt.imag * base,
            1,
            1,
            0,
            0,
            1,
            buses.v_max.clip(max=2),
            buses.v_min.clip(0),
        ),
        "gen": _columns(
            number[generators.bus], 0, 0, q_max, q_min, 1, base, 1, p_max, p_min, *[0] * 11
        ),
        "branch": _columns(
            *ends,
            impedance.real,
            impedance.imag,
            2 * charging.imag,
            rating,
            0,
            0,
            np.where(np.isclose(ratio, 1, rtol=1e-14, atol=0), 0, ratio),
            np.degrees(np.angle(turn)),
            1,
            -360,
            360,
        ),
    }


def _columns(*columns: Floats | float) -> Floats:
    return np.column_stack(np.broadcast_arrays(*columns)).astype(np.float64)
