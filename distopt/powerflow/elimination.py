"""Orders a network's buses and lists, once, every block operation of its LU factorisation."""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# Unsigned, so that compiled code need not allow for negative indices.
Indices = NDArray[np.uint32]


def indices(values: Any) -> Indices:
    return np.ascontiguousarray(values, dtype=np.uint32)


class Elimination(NamedTuple):
    """The 2x2 blocks of L and U in row order, each with the products that are taken off it.

    A block of L is needed only while its own row is worked on. So all rows share the first few
    places of the storage for them, and only U takes room.
    """

    row_start: Indices
    diagonal: Indices  # the block of each row that is its pivot
    column: Indices
    place: Indices  # where each block is stored
    product_start: Indices
    product: Indices  # (products, 2): the places of a block of L and a block of U


def minimum_degree(buses: Iterable[int], links: Iterable[tuple[int, int]]) -> dict[int, set[int]]:
    """The buses in elimination order, each with the later ones that its row of U reaches."""
    neighbours: dict[int, set[int]] = {bus: set() for bus in buses}
    for start, end in links:
        if start != end and start in neighbours and end in neighbours:
            neighbours[start].add(end)
            neighbours[end].add(start)
    queue = sorted((len(linked), bus) for bus, linked in neighbours.items())
    eliminated: dict[int, set[int]] = {}
    while queue:
        degree, bus = heapq.heappop(queue)
        if bus in eliminated or degree != len(neighbours[bus]):
            continue
        clique = eliminated[bus] = neighbours[bus]
        for other in clique:
            neighbours[other] |= clique
            neighbours[other] -= {other, bus}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return {bus: eliminated[bus] for bus in _subtrees_together(eliminated)}


def _subtrees_together(eliminated: dict[int, set[int]]) -> list[int]:
    """An order with the same fill, in which a row's data is still in the cache when it is used."""
    turn = {bus: number for number, bus in enumerate(eliminated)}
    children: defaultdict[int, list[int]] = defaultdict(list)
    for bus, later in eliminated.items():
        children[min(later, key=turn.__getitem__, default=-1)].append(bus)
    order, waiting = [], children[-1]
    while waiting:
        order.append(waiting.pop())
        waiting += children[order[-1]]
    return order[::-1]


def plan_elimination(upper: list[list[int]]) -> tuple[Elimination, dict[tuple[int, int], int]]:
    """The plan for a symmetric pattern of U, and the block that holds each (row, column)."""
    lower: list[list[int]] = [[] for _ in upper]
    for row, columns in enumerate(upper):
        for column in columns:
            lower[column].append(row)
    block: dict[tuple[int, int], int] = {}
    row_start, product_start = [0], [0]
    products: list[int] = []
    place: list[int] = []
    upper_places = count(max(map(len, lower), default=0))
    for row in range(len(upper)):
        pending: defaultdict[int, list[int]] = defaultdict(list)
        for column in (*lower[row], row, *upper[row]):
            here = block[row, column] = len(block)
            place.append(
                next(upper_places) if column > row else (here - row_start[-1]) * (column < row)
            )
            products += pending[column]
            product_start.append(len(products) // 2)
            if column < row:
                for target in upper[column]:
                    pending[target] += (place[here], place[block[column, target]])
        row_start.append(len(block))
    plan = Elimination(
        row_start=indices(row_start),
        diagonal=indices([block[row, row] for row in range(len(upper))]),
        column=indices([column for _, column in block]),
        place=indices(place),
        product_start=indices(product_start),
        product=indices(products).reshape(-1, 2),
    )
    return plan, block
