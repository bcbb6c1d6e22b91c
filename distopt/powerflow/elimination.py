"""Orders a network's buses and lists, once, every block operation of its LU factorisation."""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# Unsigned, so that compiled code need not allow for negative indices.
Indices = NDArray[np.uint32]


def indices(values: Any) -> Indices:
    return np.ascontiguousarray(values, dtype=np.uint32)


class Elimination(NamedTuple):
    """The 2x2 blocks of L and U in row order, each with the products that are taken off it."""

    row_start: Indices
    diagonal: Indices  # the block of each row that is its pivot
    column: Indices
    product_start: Indices
    product: Indices  # (products, 2): a block of L and a block of U


def minimum_degree(buses: Iterable[int], links: Iterable[tuple[int, int]]) -> dict[int, set[int]]:
    """The buses in elimination order, each with the later ones that its row of U reaches."""
    neighbours: dict[int, set[int]] = {bus: set() for bus in buses}
    for start, end in links:
        if start in neighbours and end in neighbours:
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
    return eliminated


def plan_elimination(upper: list[list[int]]) -> tuple[Elimination, dict[tuple[int, int], int]]:
    """The plan for a symmetric pattern of U, and the block that holds each (row, column)."""
    lower: list[list[int]] = [[] for _ in upper]
    for row, columns in enumerate(upper):
        for column in columns:
            lower[column].append(row)
    block: dict[tuple[int, int], int] = {}
    row_start, product_start = [0], [0]
    products: list[int] = []
    for row in range(len(upper)):
        pending: defaultdict[int, list[int]] = defaultdict(list)
        for column in (*lower[row], row, *upper[row]):
            here = block[row, column] = len(block)
            products += pending[column]
            product_start.append(len(products) // 2)
            if column < row:
                for target in upper[column]:
                    pending[target] += (here, block[column, target])
        row_start.append(len(block))
    plan = Elimination(
        row_start=indices(row_start),
        diagonal=indices([block[row, row] for row in range(len(upper))]),
        column=indices([column for _, column in block]),
        product_start=indices(product_start),
        product=indices(products).reshape(-1, 2),
    )
    return plan, block
