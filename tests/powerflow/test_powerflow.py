from itertools import combinations

import numpy as np
import pytest
import support
from support import FOUR_BUS

from distopt.grid.controlled import ControlledNetwork, Loading
from distopt.grid.matpower import parse_matpower, read_matpower, standard_case
from distopt.powerflow import kernel
from distopt.powerflow.batch import PowerFlow
from distopt.powerflow.elimination import least_fill

QUIRKS = {
    "phase shifter": ("0 0 0 1 0 1;", "0 0 0 1 8 1;\n 2 4 0.02 0.2 0 9 0 0 0 0 1;"),
    "parallel branches": (
        "  3 4 0.06",
        "  4 3 0.1 0.3 0 5 0 0 0 0 1;\n 2 3 0 0.3 0 9 0 0 1.01 0 1;\n 3 4 0.06",
    ),
    "branch out of service": ("  3 4 0.06", "  1 4 0.1 0.3 0 5 0 0 0 0 0;\n 3 4 0.06"),
    "generators sharing a bus": (
        "  2 20",
        "  2 7 0 5 -1 1.01 100 1 9 0;\n 2 9 0 9 0 1 100 0 9 0;\n 2 20",
    ),
    "generator at a load bus": ("  2 20", "  4 7 3 5 -1 1 100 1 9 0;\n 2 20"),
    "generator bus without a generator": ("1.01 100 1", "1.01 100 0"),
    "two slack buses": ("  2 2 10  5 0 0 1 1 0", "  2 3 10  5 0 0 1 1 -2"),
    "shunt conductance": ("25 16 0 0", "25 16 2 3"),
}


class RandomCases:
    """Seeded random taps, shunts, sources, voltages and loads: other ones in every lane."""

    def __init__(self, source, rows=11):
        rng = np.random.default_rng(1)
        self.case = support.plain_case(source)
        text = "\n" in source
        network = (
            parse_matpower(source.encode(), "") if text else read_matpower(standard_case(source))
        )
        buses, branches = network.buses, network.branches
        places = (
            rng.choice(len(branches), 3, replace=False),
            rng.choice(len(buses), 3, replace=False),
            rng.choice(np.flatnonzero(~buses.regulated), 2, replace=False),
        )
        self.grid = ControlledNetwork(network, *places)
        self.names = [f"gen:{number}" for number in buses.number[network.regulated]]
        self.names += [f"tap:{branches.name[branch]}" for branch in places[0]]
        self.names += [f"shunt:{number}" for number in buses.number[places[1]]]
        self.names += [f"source:{number}" for number in buses.number[places[2]]]
        spread = np.array([0.015] * (len(self.names) - 5) + [4] * 5)
        self.settings = self.grid.own_settings + spread * rng.uniform(-1, 1, (rows, len(spread)))
        self.scale = rng.uniform(0.98, 1.02, (rows, len(buses)))
        self.rows = np.arange(rows)
        loading = Loading.of(network).pick(self.rows * 0)
        self.flow = PowerFlow(self.grid, loading._replace(load=loading.load * self.scale))

    def truth(self, row, settings=None):
        settings = self.settings if settings is None else settings
        devices = dict(zip(self.names, settings[row], strict=True))
        return support.solve(support.with_settings(self.case, devices, self.scale[row]))


NETWORKS = ["case14", "case30", "case57", "case118", "case300", "case1354pegase"]
SOURCES = {name: name for name in NETWORKS} | {
    q: FOUR_BUS.replace(*edit) for q, edit in QUIRKS.items()
}


@pytest.mark.parametrize("name", SOURCES)
def test_voltages_losses_and_limits_agree_with_pypower(name, monkeypatch):
    assert SOURCES[name] != FOUR_BUS
    monkeypatch.delattr(PowerFlow, "_rescue")  # the lanes must do this alone
    cases = RandomCases(SOURCES[name])
    results, voltages = cases.flow.solve_voltages(cases.rows, cases.settings)
    for row in cases.rows:
        truth, base = cases.truth(row), cases.case["baseMVA"]
        assert np.abs(voltages[row] - support.voltages(truth)).max() < 1e-8
        assert results[row, kernel.LOSSES] * base == pytest.approx(support.losses(truth), abs=1e-5)
        load_buses = ~cases.grid.network.buses.regulated
        assert results[row, kernel.DEVIATION] == pytest.approx(
            np.abs(truth["bus"][load_buses, 7] - 1).sum()
        )
        found = results[row, [kernel.VOLTAGE_EXCESS, kernel.REACTIVE_EXCESS, kernel.FLOW_EXCESS]]
        allowed = zip(support.excesses(truth), (1e-6, 1e-3, 1e-3), strict=True)
        expected = [np.maximum(excess - slack, 0).sum() for excess, slack in allowed]
        assert found * [1, base, base] == pytest.approx(expected, abs=1e-4, rel=1e-7)


@pytest.mark.parametrize("hold", [False, True])
def test_a_result_depends_on_its_own_row_alone(hold):
    cases = RandomCases("case57", rows=37)
    cases.settings[5, cases.grid.tap_columns] = 0.05  # a neighbour that diverges
    together = cases.flow.solve(cases.rows, cases.settings, hold)
    assert np.isinf(together[5, : kernel.TOTALS]).all()
    assert np.isfinite(np.delete(together, 5, axis=0)).all()
    order = np.random.default_rng(2).permutation(cases.rows)
    assert np.array_equal(cases.flow.solve(order, cases.settings[order], hold), together[order])
    for row in cases.rows:
        alone = cases.flow.solve(cases.rows[[row]], cases.settings[[row]], hold)
        assert np.array_equal(alone[0], together[row])


@pytest.mark.parametrize("name", ["case57", "case118"])
def test_voltages_written_back_keep_the_reactive_limits(name):
    cases = RandomCases(name)
    assert cases.flow.solve(cases.rows, cases.settings)[:, kernel.REACTIVE_EXCESS].max() > 0.1
    held = cases.flow.solve(cases.rows, cases.settings, hold_reactive_limits=True)
    written = cases.settings.copy()
    written[:, cases.grid.voltage_columns] = held[:, kernel.TOTALS :]
    for row in cases.rows:
        truth = cases.truth(row, written)
        assert support.excesses(truth)[1].max() < 1.01e-3
        assert held[row, kernel.LOSSES] * 100 == pytest.approx(support.losses(truth))


def test_a_zero_pivot_goes_to_the_pivoting_solver(monkeypatch):
    # A series capacitor cancels the line before it: bus 2's own block is zero at a flat start.
    text = """mpc.baseMVA = 100;
        mpc.bus = [1 3 0 0 0 0 1 1 0 1 1 1.1 0.9; 2 1 1 1 0 0 1 1 0 1 1 1.1 0.9;
                   3 1 9 3 0 0 1 1 0 1 1 1.1 0.9];
        mpc.gen = [1 0 0 99 -99 1 100 1 99 0];
        mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1; 2 3 0 -0.1 0 0 0 0 0 0 1; 1 3 0.1 0.2 0 0 0 0 0 0 1];
    """
    network = parse_matpower(text.encode(), "")
    flow = PowerFlow(ControlledNetwork(network), Loading.of(network))
    _, voltages = flow.solve_voltages(np.array([0]), np.array([[1.0]]))
    truth = support.voltages(support.solve(support.plain_case(text)))
    assert np.abs(voltages[0] - truth).max() < 1e-8
    monkeypatch.setattr("distopt.powerflow.pivoting.PivotingSolver.solve", lambda *_: None)
    assert np.isinf(flow.solve(np.array([0]), np.array([[1.0]]))[0, kernel.LOSSES])


def test_rows_that_do_not_fit_never_reach_the_kernel():
    cases = RandomCases("case14")
    with pytest.raises(ValueError, match="do not fit"):
        cases.flow.solve(cases.rows, cases.settings[:, 1:])
    with pytest.raises(ValueError, match="scenarios run from 0 to 10"):
        cases.flow.solve(cases.rows + 1, cases.settings)


def test_the_order_of_elimination_adds_no_link_where_none_is_needed():
    """Two cliques, joined through a bus of two neighbours, which by its degree would go first."""
    cliques = [(a, b) for base in (0, 5) for a, b in combinations(range(base, base + 5), 2)]
    links = [*cliques, (0, 10), (10, 5)]
    assert sum(map(len, least_fill(range(11), links).values())) == len(links)
