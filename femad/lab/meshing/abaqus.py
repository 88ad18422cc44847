"""Abaqus input files.

meshio drops inline node sets and repeated `*NODE` blocks, and merges parts wrongly, all without
a word. So the few keywords that make a mesh are read here.
"""

from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial.transform import Rotation

from femad._errors import InputError
from femad.lab.tables.text import read_text

_KINDS = {"C3D8": ("hexahedron", 8), **dict.fromkeys(("CPS4", "CPE4", "S4", "M3D4"), ("quad", 4))}
_UNSUPPORTED = ("INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


def read_abaqus(path: Path) -> meshio.Mesh:
    nodes: dict[int, list[float]] = {}
    elements: dict[int, list[int]] = {}
    sets: dict[str, dict[str, list[int]]] = {"NSET": {}, "ELSET": {}}
    kinds, parts, instances, placement = set(), 0, 0, []
    in_assembly = in_instance = False
    for line, keyword, options, rows in _blocks(read_text(path)):
        place, words = f"{path}, line {line}", [word for row in rows for word in row]
        parts, instances = parts + (keyword == "PART"), instances + (keyword == "INSTANCE")
        if max(parts, instances) > 1:
            raise InputError(
                f"{place}: a second part or instance begins. "
                "Merge them into one part, or write the file without parts."
            )
        cylindrical = options.get("SYSTEM", "R").upper() != "R" or (keyword == "SYSTEM" and rows)
        if keyword in _UNSUPPORTED or "INPUT" in options or cylindrical:
            raise InputError(
                f"{place}: this form of *{keyword} isn't supported. "
                "Write all nodes and elements out in one file."
            )
        in_assembly |= keyword == "ASSEMBLY"
        in_instance = keyword == "INSTANCE" or (in_instance and keyword != "END INSTANCE")
        # The assembly's own nodes are reference points, numbered apart from the part's.
        if in_assembly and not in_instance and "INSTANCE" not in options:
            continue
        try:
            if keyword == "INSTANCE" and rows:
                placement = [np.array(row, dtype=float) for row in rows]
            elif keyword == "NODE":
                nodes |= (new := {int(row[0]): _coordinates(row[1:]) for row in rows})
                _extend(sets["NSET"], options.get("NSET"), list(new))
            elif keyword == "ELEMENT":
                kind, corners = _kind(options.get("TYPE", "").upper(), place)
                table = np.array(words, dtype=int).reshape(-1, corners + 1).tolist()
                elements |= {row[0]: row[1:] for row in table}
                kinds.add(kind)
                _extend(sets["ELSET"], options.get("ELSET"), [row[0] for row in table])
            elif keyword in sets:
                members = _members(
                    rows, "GENERATE" in options, sets[keyword], max(len(nodes), len(elements))
                )
                if keyword == "NSET" and "ELSET" in options:
                    members = [
                        n
                        for it in _members([[options["ELSET"]]], False, sets["ELSET"], 0)
                        for n in elements[it]
                    ]
                _extend(sets[keyword], options.get(keyword), members)
        except InputError:
            raise
        except (ValueError, KeyError, IndexError) as error:
            raise InputError(
                f"{place}: the *{keyword} block can't be read ({error}). Export it again."
            ) from None
    if len(kinds) != 1:
        raise InputError(
            f"{path}: needs either C3D8 or four-node plane elements, "
            f"but has {sorted(kinds) or 'none'}."
        )

    node_index, cell_index = ({label: i for i, label in enumerate(it)} for it in (nodes, elements))
    try:
        cells = np.array([[node_index[label] for label in row] for row in elements.values()])
    except KeyError as error:
        raise InputError(f"{path}: an element uses node {error}, which isn't defined.") from None

    def indices(labels: list[int], index: dict[int, int]) -> np.ndarray:
        return np.array([index[label] for label in labels if label in index], dtype=int)

    return meshio.Mesh(
        _placed(np.array(list(nodes.values())), placement, path),
        [(kinds.pop(), cells)],
        point_sets={name: indices(it, node_index) for name, it in sets["NSET"].items()},
        cell_sets={name: [indices(it, cell_index)] for name, it in sets["ELSET"].items()},
    )


def _placed(points: np.ndarray, placement: list[np.ndarray], path: Path) -> np.ndarray:
    """An instance is first moved, then turned by an angle about the axis through two points."""
    if [len(row) for row in placement] not in ([], [3], [3, 7]):
        raise InputError(f"{path}: the *INSTANCE's position can't be read. Export it again.")
    points = points + (placement[0] if placement else 0)
    for start, end, angle in (np.split(row, [3, 6]) for row in placement[1:]):
        turn = Rotation.from_rotvec(
            angle * (end - start) / np.linalg.norm(end - start), degrees=True
        )
        points = start + turn.apply(points - start)
    return points


def _blocks(text: str) -> Iterator[tuple[int, str, dict[str, str], list[list[str]]]]:
    block = None
    for number, line in enumerate(text.split("\n"), 1):
        words = [word.strip().strip('"') for word in line.strip().rstrip(",").split(",")]
        if not line.strip() or words[0].startswith("**"):
            continue
        if words[0].startswith("*"):
            if block:
                yield block
            pairs = (word.partition("=") for word in words[1:])
            options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
            block = number, words[0][1:].strip().upper(), options, []
        elif block:
            block[3].append(words)
    if block:
        yield block


def _coordinates(words: list[str]) -> list[float]:
    return [float(word or 0) for word in [*words, "", ""][:3]]


def _kind(name: str, place: str) -> tuple[str, int]:
    if (base := name.rstrip("RHIT")) not in _KINDS:
        raise InputError(
            f"{place}: has {name} elements. Mesh with C3D8 hexahedra or four-node quadrilaterals."
        )
    return _KINDS[base]


def _members(
    rows: list[list[str]], generate: bool, known: dict[str, list[int]], count: int
) -> list[int]:
    if generate:
        spans = [range(int(row[0]), int(row[1]) + 1, int((row[2:] or [1])[0])) for row in rows]
        if sum(map(len, spans)) > 100 * count + 10**6:
            raise ValueError("it generates far more labels than there are")
        return [label for span in spans for label in span]
    earlier = {name.upper(): members for name, members in known.items()}
    words = [word for row in rows for word in row if word]
    return [
        it for word in words for it in ([int(word)] if word.isdigit() else earlier[word.upper()])
    ]


def _extend(sets: dict[str, list[int]], name: str | None, members: list[int]) -> None:
    if name:  # Abaqus ignores case in names
        spelt = next((it for it in sets if it.upper() == name.upper()), name)
        sets.setdefault(spelt, []).extend(members)
