"""A controlled network as the nodes of the optimality conditions, four unknowns to a node.

A bus has its angle, its voltage, and the prices of its two balances. A tap, a shunt, a source and
a regulated bus's reactive output each have a node of their own, and use its first unknown.
"""

from typing import NamedTuple

import numpy as np

from distopt.core.arrays import Bools, Complexes, Floats, Ints
from distopt.grid.controlled import ControlledNetwork
from distopt.grid.controls import Controls
from distopt.opf.interior.blocks import plan_pattern
from distopt.powerflow.elimination import Indices, indices, least_fill

ANGLE, VOLTAGE, ACTIVE, REACTIVE = range(4)
NONE = -1


class Ends(NamedTuple):
    """Each end of a branch, and each shunt. It takes the power a V^2 + m V W exp(j angle)."""

    nodes: Indices  # (end, 3): its bus, the far bus, and its control or else its bus again
    controlled: Bools
    blocks: Indices  # (end, 3, 3): the block between each two of these
    terms: Complexes  # (end, 2): a and m; at a ratio of 1 where a ratio is set
    setting: Floats  # (end, 2): the setting is [0] + [1] x the control's value
    curve: Ints  # (end, 3): its first piece and its pieces, or no piece and a's power of 1 / ratio
    pieces: Complexes  # (piece, 2, 4): cubics for a and m, the highest power first
    flow: Ints  # its place among the rated ends, or NONE
    rating: Floats  # of the rated ends
    rates_current: bool


class Feeds(NamedTuple):
    """What enters the buses' balances apart from the branches."""

    bus: Ints  # the node of each bus
    pivot: Indices  # the diagonal block of each bus
    dependent: Ints  # the buses whose load follows their voltage
    nodes: Ints  # (source, 2): its bus and its own node
    blocks: Indices  # (source, 2): the two blocks between these
    reactive: Floats  # (source, 2): it gives [0] + [1] x its unknown


class Graph:
    def __init__(self, grid: ControlledNetwork, controls: Controls) -> None:
        self.grid, self.controls = grid, controls
        network = grid.network
        buses, regulated = len(network.buses), len(network.regulated)
        # Before ordering, the buses come first, then the outputs, then the other controls.
        holds_voltage = controls.first_column < grid.voltage_columns.stop
        own_node = buses + regulated + np.cumsum(~holds_voltage) - 1
        self._node_of_column = own_node[controls.of_column]
        ends, sources = self._ends(), self._sources()

        nodes = ends.nodes.astype(np.int64)
        links = np.vstack([nodes[:, :2], nodes[:, 1:], nodes[:, ::2], sources[0]])
        count = buses + regulated + int((~holds_voltage).sum())
        reach = least_fill(range(count), map(tuple, np.unique(links, axis=0).tolist()))
        place = np.argsort(list(reach))
        self.pattern = plan_pattern([place[list(later)].tolist() for later in reach.values()])

        nodes = place[nodes]
        self.ends = ends._replace(
            nodes=indices(nodes), blocks=self.pattern.find(nodes[:, :, None], nodes[:, None, :])
        )
        fed, bus = place[sources[0]], place[:buses].copy()
        self.feeds = Feeds(
            bus=bus,
            pivot=self.pattern.row_start[bus],
            dependent=network.dependent.astype(np.int64),
            nodes=fed,
            blocks=self.pattern.find(fed, fed[:, ::-1]),
            reactive=sources[1],
        )
        # Where each quantity stands among the unknowns. The rated ends' flows follow those.
        self.unknowns = 4 * count
        self.angle, self.voltage = 4 * bus + ANGLE, 4 * bus + VOLTAGE
        self.output = 4 * place[buses : buses + regulated]
        self.control = 4 * place[own_node]
        held = network.regulated[controls.first_column[holds_voltage]]
        self.control[holds_voltage] = self.voltage[held]
        # A control's unknown is its value, except that a stepped set-point's is its voltage.
        self.origin = np.where(holds_voltage, controls.offset[controls.first_column], 0.0)
        self.unit = np.where(holds_voltage, controls.scale[controls.first_column], 1.0)
        self.flow = self.unknowns + np.arange(len(ends.rating))
        rated = self.ends.nodes[ends.flow != NONE]
        self.flow_unknowns = indices(4 * rated[:, [0, 0, 1, 1, 2]] + [0, 1, 0, 1, 0])
        self.reactive_price = 4 * bus + REACTIVE
        self.slack_angle = self.angle[network.buses.slack]
        self.slack_price = self.slack_angle + ACTIVE
        self._describe_unknowns()
        self._entries = self._control_entries()

    def unknowns_for(self, values: Floats) -> Floats:
        return self.origin + self.unit * values

    def values_at(self, x: Floats) -> Floats:
        return (x[self.control] - self.origin) / self.unit

    def _describe_unknowns(self) -> None:
        slot, space = np.arange(self.unknowns) % 4, self.controls.space
        at_bus = np.isin(np.arange(self.unknowns) // 4, self.feeds.bus)
        self.is_price = at_bus & (slot >= ACTIVE)
        self.unused = (~at_bus & (slot > 0)).astype(np.float64)
        # How damping weighs a step: a control's whole range counts as 0.2 pu of voltage.
        self.metric = np.zeros(self.unknowns)
        self.metric[self.control] = (0.2 / np.maximum(space.upper - space.lower, 1e-3)) ** 2
        self.metric[self.voltage], self.metric[self.output] = 1.0, 1e-6

    def _control_entries(self) -> list[Ints]:
        """For each control, (2, entry): where its row's entries are stored, and their columns."""
        pattern = self.pattern
        row = np.repeat(np.arange(pattern.nodes), np.diff(pattern.row_start))
        column, slots = pattern.column.astype(np.int64), np.arange(4)
        by_column = np.argsort(column, kind="stable")
        column_start = np.searchsorted(column[by_column], np.arange(pattern.nodes + 1))
        entries = []
        for node, slot in zip(*np.divmod(self.control, 4), strict=True):
            right = np.arange(pattern.row_start[node], pattern.row_start[node + 1], dtype=np.int64)
            above = by_column[column_start[node] : column_start[node + 1] - 1]
            stored = np.append(
                16 * right[:, None] + 4 * slot + slots, 16 * above[:, None] + 4 * slots + slot
            )
            others = np.append(column[right], row[above])
            entries.append(np.stack([stored, (4 * others[:, None] + slots).ravel()]))
        return entries

    def rows_of(self, controls: Ints) -> tuple[Ints, Ints, Ints]:
        """These controls' rows of a matrix: their entries' places and columns, and each start."""
        rows = [self._entries[control] for control in controls]
        stored, columns = np.hstack(rows)
        return stored, columns, np.cumsum([0] + [row.shape[1] for row in rows[:-1]])

    def _ends(self) -> Ends:
        grid, network = self.grid, self.grid.network
        branches, count = network.branches, len(network.branches)
        ratio = branches.ratio.copy()
        ratio[grid.tap_branches] = 1.0
        admittance = branches.admittances(ratio)
        fixed = np.flatnonzero(network.buses.shunt)
        shunts = np.concatenate([fixed, grid.shunt_buses])
        near = np.concatenate([branches.start, branches.end, shunts])
        far = np.concatenate([branches.end, branches.start, shunts])
        terms = np.zeros((len(near), 2), np.complex128)
        terms[: 2 * count] = np.vstack([admittance[:, [0, 1]], admittance[:, [3, 2]]]).conj()
        terms[2 * count : 2 * count + len(fixed), 0] = network.buses.shunt[fixed].conj()

        column, curve = np.full(len(near), NONE), np.zeros((len(near), 3), np.int64)
        columns = np.arange(len(self.controls.of_column))
        column[grid.tap_branches] = column[count + grid.tap_branches] = columns[grid.tap_columns]
        curve[grid.tap_branches, 2] = 2
        switched = slice(2 * count + len(fixed), None)
        column[switched], curve[switched, 1] = columns[grid.shunt_columns], 1
        pieces = [np.array([[[0, 0, -1j / network.base_mva, 0], [0, 0, 0, 0]]])]
        first = 1
        for table, at in zip(grid.tap_tables, columns[grid.table_columns], strict=True):
            cubics = _cubics(table.admittance.conj())
            for number, branch in enumerate(table.branches):
                for end, entries in ((branch, [0, 1]), (count + branch, [3, 2])):
                    pieces.append(cubics[:, number, entries])
                    column[end], curve[end, :2] = at, (first, len(cubics))
                    first += len(cubics)

        rating = np.append(branches.rating.T, np.full(len(shunts), np.inf))
        rated = np.isfinite(rating)
        control = np.where(column == NONE, near, self._node_of_column[column])
        return Ends(
            nodes=indices(np.column_stack([near, far, control])),
            controlled=column != NONE,
            blocks=indices([]),
            terms=terms,
            setting=np.column_stack([self.controls.offset[column], self.controls.scale[column]]),
            curve=curve,
            pieces=np.ascontiguousarray(np.concatenate(pieces)),
            flow=np.where(rated, np.cumsum(rated) - 1, NONE),
            rating=rating[rated],
            rates_current=bool(network.rates_current),
        )

    def _sources(self) -> tuple[Ints, Floats]:
        """The generators' outputs, and then the reactive sources."""
        grid, network, controls = self.grid, self.grid.network, self.controls
        outputs = len(network.buses) + np.arange(len(network.regulated))
        bus = np.append(network.regulated, grid.source_buses)
        own = np.append(outputs, self._node_of_column[grid.source_columns])
        given = np.column_stack([controls.offset, controls.scale])[grid.source_columns]
        reactive = np.vstack([np.tile([0.0, 1.0], (len(outputs), 1)), given / network.base_mva])
        return np.column_stack([bus, own]), reactive


def _cubics(table: Complexes) -> Complexes:
    """(piece, ..., 4): the spline through a table's positions, as `between_positions` draws it."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    return np.moveaxis(CubicSpline(np.arange(len(table)), table).c, 0, -1)
