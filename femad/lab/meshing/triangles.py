"""Triangles become three quadrilaterals. Their neighbours are split too, so that they match."""

from typing import Any

import numpy as np

_CORNERS = {"line": 2, "triangle": 3, "quad": 4}


def as_quadrilaterals(raw: Any) -> Any:
    """A `meshio.Mesh` with its sets and data. A new node is in a set if all its parents are."""
    parents: dict[tuple[int, ...], int] = {}

    def between(nodes: np.ndarray) -> np.ndarray:
        rows = map(tuple, np.sort(nodes, axis=1).tolist())
        return len(raw.points) + np.array(
            [parents.setdefault(row, len(parents)) for row in rows], int
        )

    blocks, counts = [], []
    for block in raw.cells:
        cells, count = block.data, _CORNERS.get(block.type, 1)
        counts.append(count)
        if count == 1:
            blocks.append((block.type, cells))
            continue
        middles = [between(cells[:, [k, (k + 1) % count]]) for k in range(count)]
        if count == 2:
            parts = [[cells[:, 0], middles[0]], [middles[0], cells[:, 1]]]
        else:
            centres = between(cells)
            parts = [[cells[:, k], middles[k], centres, middles[k - 1]] for k in range(count)]
        children = np.array(parts).transpose(2, 0, 1).reshape(count * len(cells), -1)
        blocks.append(("line" if count == 2 else "quad", children))

    # Twelve entries repeat two, three or four parents evenly.
    table = np.array([row * (12 // len(row)) for row in parents])

    def extended(values: np.ndarray) -> np.ndarray:
        new = values[table].mean(axis=1) if values.dtype.kind == "f" else values[table].min(axis=1)
        return np.concatenate([values, new])

    def children_of(members: Any, count: int) -> np.ndarray:
        members = np.asarray([] if members is None else members, dtype=int)
        return (count * members[:, None] + np.arange(count)).ravel()

    in_set = {
        name: np.isin(np.arange(len(raw.points)), members)
        for name, members in raw.point_sets.items()
    }
    import meshio

    return meshio.Mesh(
        extended(raw.points.astype(float)),
        blocks,
        point_data={name: extended(values) for name, values in raw.point_data.items()},
        cell_data={
            name: [np.repeat(v, n, axis=0) for v, n in zip(values, counts)]
            for name, values in raw.cell_data.items()
        },
        field_data=raw.field_data,
        point_sets={name: np.flatnonzero(extended(mask)) for name, mask in in_set.items()},
        cell_sets={
            name: list(map(children_of, members, counts))
            for name, members in raw.cell_sets.items()
            if not name.startswith("gmsh:")
        },
    )
