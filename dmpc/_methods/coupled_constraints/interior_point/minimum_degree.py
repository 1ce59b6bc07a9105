"""The order in which the coupling constraints are eliminated: minimum degree, on groups of rows.

An *element* is a dense block on some groups of rows, and each agent starts with one. Eliminating a group merges all
the elements that have it into a *front*, and leaves one new element on the front's other groups (George and Liu, 1989,
"The evolution of the minimum degree ordering algorithm").
"""

import heapq
from typing import NamedTuple


class Front(NamedTuple):
    eliminated: list[int]  # groups of rows
    children: list[int]  # the elements that it merges


class Elimination(NamedTuple):
    fronts: list[Front]
    elements: list[set[int]]  # the groups of each: the agents' own, and then the one that each front leaves


def minimum_degree(own_elements: list[set[int]], group_sizes: list[int]) -> Elimination:
    """Always eliminate the group with the smallest front. Among equals, take the one that is ready first."""
    elements = list(own_elements)
    heights = [0] * len(elements)
    holders: list[set[int]] = [set() for _ in group_sizes]  # the elements that have each group
    for element, groups in enumerate(elements):
        for group in groups:
            holders[group].add(element)

    def rows(groups: set[int]) -> int:
        return sum(group_sizes[group] for group in groups)

    # Finding a front takes a pass over its elements, of which a hub has many. So the heap holds lower bounds.
    bounds = [(0, 0)] * len(group_sizes)  # on the rows and the height of each group's front
    heap = [(bound, group) for group, bound in enumerate(bounds)]
    fronts = []
    while heap:
        bound, group = heapq.heappop(heap)
        if not holders[group] or bound != bounds[group]:
            continue
        children = set(holders[group])
        front = set().union(*(elements[child] for child in children))
        bounds[group] = rows(front), 1 + max(heights[child] for child in children)
        if bounds[group] != bound:
            heapq.heappush(heap, (bounds[group], group))
            continue

        for child in children:
            for other in elements[child]:
                holders[other].remove(child)
        remaining = {other for other in front if holders[other]}
        eliminated = front - remaining
        remaining_rows, eliminated_rows = rows(remaining), rows(eliminated)
        for other in remaining:
            holders[other].add(len(elements))
            bounds[other] = max(bounds[other][0] - eliminated_rows, remaining_rows), 0
            heapq.heappush(heap, (bounds[other], other))
        fronts.append(Front([group, *sorted(eliminated - {group})], sorted(children)))
        elements.append(remaining)
        heights.append(bound[1])
    return Elimination(fronts, elements)
