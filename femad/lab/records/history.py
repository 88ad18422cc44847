"""A record is a history: dwell, loading, holds, unloading and a break."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage
from scipy.optimize import isotonic_regression

from femad.learn.loss import MEDIAN_BEND

Values = Float[np.ndarray, " rows"]

DWELL, LOADING, HOLD, CYCLES, BROKEN = STAGES = "dwell", "loading", "hold", "unloading", "broken"

# Shares of the whole travel. Less than the first is no motion, and less than the second no
# turn. A cycle that stays below the third only seats the specimen.
_STILL, _TURN, _SEATING = 2e-3, 0.02, 0.1
_SLOWER = 3  # a hold spends this many times as many rows at one place as a ramp does
_TORN = 0.85  # of its peak: a force that falls below this while the pull goes on
_SMALL_OFFSET = 0.05  # of the largest force
_FIRST_ROWS = 0.1  # of the travel, over which the first slope is taken
_NOISE_ROWS = 20  # fewer can't tell the noise from the course
_ON_THE_SLOPE = 2  # the factor within which a first force follows from the first slope
_ROUGHLY = 5  # the same, where the travel shows that just the row of zeros is missing
_LEVELS = 50  # of the travel, at which the rows that dwell there are counted
_MOVING = 0.4  # the quantile of those counts that is a ramp's; holds raise the upper half
_SPARE_STEP = 0.2  # a ramp that is longer by less than this part of a step gets no further one
_SOONEST = 1e-5  # of a hold: five decades are more than a Prony series can resolve


class Trace(NamedTuple):
    """A record as it was split, and the steps that were taken from it, for drawing."""

    along: Values
    load: Values
    stages: np.ndarray
    steps: tuple[Values, Values]
    labels: tuple[str, str]


def noise_of(values: Values) -> float:
    """The standard deviation about a smooth course."""
    if len(values) < _NOISE_ROWS:
        return 0.0
    return float(np.median(np.abs(np.diff(values, 2)))) / MEDIAN_BEND


def starts_in_motion(travel: Values, force: Values) -> bool:
    """Whether the first row is already on the way from a rest at zero, which wasn't logged."""
    if len(travel) < 2 or abs(travel[0]) <= 4 * noise_of(travel) or not force[0]:
        return False
    moved = np.abs(travel - travel[0])
    count = max(2, int(np.argmax(moved > _FIRST_ROWS * moved.max())))
    if np.ptp(travel[:count]) == 0 or (travel[count - 1] - travel[0]) * travel[0] <= 0:
        return False
    expected = np.polyfit(travel[:count], force[:count], 1)[0] * travel[0]
    one_row_in = 0.5 < (travel[1] - travel[0]) / travel[0] < 2 and force[0] * expected > 0
    factor = _ROUGHLY if one_row_in else _ON_THE_SLOPE
    return bool(1 / factor < expected / force[0] < factor)


def offset_of(first: float, force: Values, tare: bool | None) -> float:
    """The one rule for taring: a small force at rest is the load cell's, and a large one real."""
    is_small = abs(first) < _SMALL_OFFSET * np.nanmax(np.abs(force))
    return first if tare or (tare is None and is_small) else 0.0


def split(travel: Values | None, force: Values | None) -> np.ndarray:
    """The stage of each row. Both start from zero. Either alone will do, less surely."""
    lead = force if travel is None else travel
    assert lead is not None
    stages, size = np.full(len(lead), LOADING, dtype=object), np.abs(lead).max()
    if len(lead) < 2 or not size:
        return stages
    still = max(4 * noise_of(lead), _STILL * size)
    x = lead * np.sign(lead[np.argmax(np.abs(lead) >= min(size, _SEATING * size + still))])
    farthest = np.maximum.accumulate(x)
    # A force alone also falls in a hold, and wavers more than a crosshead does.
    back = x < farthest - 2 * still - _TURN * size
    stages[back] = CYCLES
    summits = np.zeros(len(x), bool)  # past a peak, but still at its height: perhaps a hold
    for start, end in runs(back):  # a cycle lasts from its peak until the peak is passed
        peak = int(np.argmax(x[:start])) if start else 0
        passed = np.flatnonzero(x[end:] > x[peak] + still)
        stages[peak + 1 : end + passed[0] if len(passed) else None] = CYCLES
        if stages[peak] == LOADING:
            summits[peak + 1 : start] = x[peak + 1 : start] > x[peak] - 2 * still

    rising = np.flatnonzero((stages == LOADING) | summits)
    if travel is not None:
        for level, rows in _plateaus(x[rising], still):
            stages[rising[rows]] = DWELL if level <= still else HOLD
    broken = len(x)
    if travel is not None and force is not None:
        rising = np.flatnonzero(stages == LOADING)
        if (last := _last_whole(force[rising])) is not None:
            broken = rising[last] + 1
    if (turns := np.flatnonzero(back & (farthest > _SEATING * size))).size:
        stages[turns[0] :] = CYCLES
    elif travel is None and x[-1] < x.max() - 2 * still:
        stages[np.argmax(x) + 1 :] = HOLD
    stages[broken:] = BROKEN
    return stages


def runs(mask: Bool[np.ndarray, " rows"]) -> list[list[int]]:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def _plateaus(x: Values, still: float) -> list[tuple[float, slice]]:
    """Each level at which a rising travel lingers, and its rows but for the one that arrives."""
    steady = isotonic_regression(x).x

    def rows_near(levels: Values) -> Int[np.ndarray, " levels"]:
        return np.searchsorted(steady, levels + still, "right") - np.searchsorted(
            steady, levels - still
        )

    places = steady[np.searchsorted(steady, np.linspace(steady[0], steady[-1], _LEVELS)[:-1])]
    usual = np.quantile(rows_near(np.unique(places)), _MOVING, method="lower")
    near = max(still / 2, 3 * noise_of(x))
    many, found = 1 if usual == 1 and len(x) < _LEVELS else _SLOWER * usual, []
    for start, end in runs(rows_near(steady) > many):
        # Steps with no rows between them run together, so they are told apart by their levels.
        cuts = [start, *(start + 1 + np.flatnonzero(np.diff(steady[start:end]) > 2 * still)), end]
        for first, last in itertools.pairwise(cuts):
            while last - first > 1:  # a lower plateau may lie just before this one
                level = float(np.median(steady[first:last]))
                arrival = first + int(np.argmax(x[first:last] >= level - near))
                lingers = arrival - first > many
                found.append((level, slice(arrival + (not lingers), last)))
                last = arrival if lingers else first
    return found


def _last_whole(force: Values) -> int | None:
    """Of the rows of a steady pull, the last before the specimen tears."""
    if len(force) < 3:
        return None
    calm = ndimage.median_filter(np.abs(force), 3, mode="nearest")
    peak = int(np.argmax(calm))
    if calm[peak:].min() >= _TORN * calm[peak] - 4 * noise_of(force):
        return None
    return peak + int(np.argmax(np.abs(force[peak : peak + 2])))


def describe(stages: np.ndarray, whole: bool) -> str | None:
    """What is left out. `whole` says that the law has a history, and uses all but a break."""
    words = {
        DWELL: "a dwell before the start",
        HOLD: "a hold",
        CYCLES: "where it unloads and cycles",
        BROKEN: "after the specimen broke",
    }
    counts = {stage: np.sum(stages == stage) for stage in ([BROKEN] if whole else words)}
    left = [
        f"{count:,} {'of ' * (s in (DWELL, HOLD))}{words[s]}"
        for s, count in counts.items()
        if count
    ]
    if not left:
        return None
    used = (
        "The whole history is"
        if whole
        else f"The first loading, {np.sum(stages == LOADING):,} rows, is"
    )
    return f"{used} used. Rows left out: {', '.join(left)}."


def steps_in_time(
    time: Values, travel: Values, per_ramp: int, per_hold: int
) -> tuple[Values, Bool[np.ndarray, " steps"]]:
    """Few times that follow a history, and which of them are its corners.

    A ramp over the whole travel gets `per_ramp` even steps. A hold gets `per_hold` steps that
    grow in a geometric series, as relaxation slows down.
    """
    size = np.ptp(travel) or 1.0
    corners = _corners(time, travel, max(6 * noise_of(travel), _TURN * size / 2))
    times, is_corner = [], []
    for first, last in itertools.pairwise(corners):
        length, moved = time[last] - time[first], abs(travel[last] - travel[first]) / size
        if moved > _TURN:
            count = int(np.ceil(per_ramp * moved - _SPARE_STEP)) or 1
            offsets = length * np.arange(1, count + 1) / count
        else:
            soon = min(max(time[first + 1] - time[first], _SOONEST * length), length)
            count = min(last - first, per_hold if first else 1)
            offsets = np.geomspace(length, soon, count)[::-1] if length else np.zeros(1)
        times += [*(time[first] + offsets[:-1]), time[last]]
        is_corner += [False] * (len(offsets) - 1) + [True]
    return np.array(times), np.array(is_corner)


def _corners(time: Values, travel: Values, tolerance: float) -> list[int]:
    """The rows of a polyline that stays this close to the travel, after Douglas and Peucker."""
    found, spans = {0, len(time) - 1}, [(0, len(time) - 1)]
    while spans:
        first, last = spans.pop()
        rows = slice(first, last + 1)
        gaps = np.abs(
            travel[rows] - np.interp(time[rows], time[[first, last]], travel[[first, last]])
        )
        worst = first + int(np.argmax(gaps[1:-1])) + 1 if last - first > 1 else first
        if worst > first and gaps[worst - first] > tolerance:
            found.add(worst)
            spans += [(first, worst), (worst, last)]
    return sorted(found)
