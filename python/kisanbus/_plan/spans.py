"""The optimisation alone: which spans of addresses share a request.

A span is (first, end). Spans come sorted, and none contains another, so both ends increase. Some
best plan then groups only neighbours, which makes it a shortest path.
"""

from collections import deque
from collections.abc import Sequence

Span = tuple[int, int]


def best_runs(
    spans: Sequence[Span], cuts: Sequence[bool], most: int, fixed: int, each: int, step: int
) -> list[range]:
    """The groups of spans, by index, that cost least in all. Takes linear time.

    A request for n addresses costs `fixed + each * ceil(n / step)`, and n is at most `most`
    unless it is one span's. `cuts[i]` keeps span i from the one before it.
    """
    # Starts that are equal modulo `step` differ in cost by the same for every end, so each such
    # class keeps one queue of candidates, cheapest first.
    queues: list[deque[tuple[int, int, int]]] = [deque() for _ in range(step)]
    begins = []
    total = 0
    for index, (start, end) in enumerate(spans):
        if cuts[index]:
            for queue in queues:
                queue.clear()
        before, begin, earliest = total, index, end - most
        total = before + fixed + each * -((start - end) // step)
        for residue, queue in enumerate(queues):
            while queue and queue[0][1] < earliest:
                queue.popleft()
            if queue:
                cost = queue[0][0] + fixed + each * -((residue - end) // step)
                if cost <= total:
                    total, begin = cost, queue[0][2]
        begins.append(begin)
        key, queue = before - each * (start // step), queues[start % step]
        while queue and queue[-1][0] > key:
            queue.pop()
        queue.append((key, start, index))
    groups = []
    stop = len(spans)
    while stop:
        groups.append(range(begins[stop - 1], stop))
        stop = begins[stop - 1]
    return groups[::-1]


def best_mix(
    spans: Sequence[Span],
    cuts: Sequence[bool],
    most: int,
    run_cost: tuple[int, int],
    list_cost: tuple[int, int],
) -> tuple[list[range], list[list[int]]]:
    """As `best_runs`, where a request may also list its registers: the runs, and the lists.

    Each cost is (fixed, each register). Lists are filled in order of address.
    """
    # For each count of spans covered, and each amount of room in the open list: the least cost,
    # and the count and room that it was reached from, and whether that step was a run.
    best: list[dict[int, tuple[int, int, int, bool]]] = [{} for _ in range(len(spans) + 1)]
    best[0][0] = 0, 0, 0, False

    def offer(count: int, room: int, entry: tuple[int, int, int, bool]) -> None:
        if room not in best[count] or entry[0] < best[count][room][0]:
            best[count][room] = entry

    for index, (start, end) in enumerate(spans):
        bar = None
        for room, (cost, *_) in sorted(best[index].items(), reverse=True):
            if bar is not None and cost >= bar:
                continue  # Another state has more room for no more cost.
            bar = cost
            for last in range(index, len(spans)):
                size = spans[last][1] - start
                if last > index and (cuts[last] or size > most):
                    break
                offer(last + 1, room, (cost + run_cost[0] + run_cost[1] * size, index, room, True))
            if (size := end - start) <= most:
                listed = cost + list_cost[1] * size + (list_cost[0] if size > room else 0)
                offer(
                    index + 1, (most if size > room else room) - size, (listed, index, room, False)
                )

    runs: list[range] = []
    lists: list[list[int]] = [[]]
    count = len(spans)
    room = min(best[count], key=lambda room: best[count][room][0])
    while count:
        _, index, before, is_run = best[count][room]
        if is_run:
            runs.insert(0, range(index, count))
        else:
            lists[0].insert(0, index)
            if spans[index][1] - spans[index][0] > before:
                lists.insert(0, [])
        count, room = index, before
    return runs, lists[1:]
