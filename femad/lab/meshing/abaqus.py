"""Abaqus input files.

meshio drops inline node sets and repeated `*NODE` blocks, and merges parts wrongly, all without
a word. So the few keywords that make a mesh are read here.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from femad._errors import InputError
from femad.lab.tables.text import read_text

_KINDS = {
    r"C3D8[RHIT]*": ("hexahedron", 8),
    r"(CPS4|CPE4|S4|M3D4)[RHIT]*5?": ("quad", 4),
    r"(CPS3|CPE3|S3|STRI3|M3D3)[RHT]*": ("triangle", 3),
    r"(T[23]D2|B[23][13]|R2D2)H?": ("line", 2),
}
_UNSUPPORTED = ("INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_SPARSEST, _SPARE_LABELS = 100, 10**6  # labels may have gaps, but a typo must not fill the memory


def read_abaqus(path: Path) -> Any:
    nodes: dict[int, list[float]] = {}
    elements: dict[int, list[int]] = {}
    sets: dict[str, dict[str, list[int]]] = {"NSET": {}, "ELSET": {}}
    own_sets: dict[str, dict[str, list[int]]] = {"NSET": {}, "ELSET": {}}  # the assembly's
    kinds, parts, instances, placement, plane_strain = {}, 0, 0, [], False
    in_assembly = in_instance = False
    for line, keyword, options, rows in _blocks(read_text(path)):
        place, words = f"{path}, line {line}", [word for row in rows for word in row]
        parts, instances = parts + (keyword == "PART"), instances + (keyword == "INSTANCE")
        if max(parts, instances) > 1:
            raise InputError(
                f"{place}: a second part or instance begins. "
                "Merge them into one part, or write the file without parts."
            )
        cylindrical = options.get("SYSTEM", "R").upper() != "R"
        elsewhere = keyword in ("NODE", "ELEMENT", *sets) and ("INPUT" in options or cylindrical)
        if keyword in _UNSUPPORTED or elsewhere or (keyword == "SYSTEM" and rows):
            raise InputError(
                f"{place}: this form of *{keyword} isn't supported. "
                "Write all nodes and elements out in one file."
            )
        in_assembly |= keyword == "ASSEMBLY"
        in_instance = keyword == "INSTANCE" or (in_instance and keyword != "END INSTANCE")
        # The assembly's own nodes are reference points, numbered apart from the part's.
        of_assembly = in_assembly and not in_instance
        if of_assembly and "INSTANCE" not in options:
            known = {name.upper() for name in own_sets.get(keyword, ())}
            rows = [[word for word in words if "." in word or word.upper() in known]]
            if keyword not in sets or not rows[0]:
                continue
        try:
            if keyword == "INSTANCE" and rows:
                placement = [np.array(list(map(_number, row))) for row in rows]
            elif keyword == "NODE":
                nodes |= (new := {int(row[0]): _coordinates(row[1:]) for row in rows})
                _extend(sets["NSET"], options.get("NSET"), list(new))
            elif keyword == "ELEMENT":
                kind, corners = _kind(options.get("TYPE", "").upper(), place)
                table = np.array(words, dtype=int).reshape(-1, corners + 1).tolist()
                elements |= {row[0]: row[1:] for row in table}
                kinds |= dict.fromkeys((row[0] for row in table), kind)
                plane_strain |= options["TYPE"].upper().startswith("CPE")
                _extend(sets["ELSET"], options.get("ELSET"), [row[0] for row in table])
            elif keyword in sets:
                known, count = sets[keyword] | own_sets[keyword], max(len(nodes), len(elements))
                members = _members(rows, "GENERATE" in options, known, count)
                if keyword == "NSET" and "ELSET" in options:
                    members = [
                        n
                        for member in _members([[options["ELSET"]]], False, sets["ELSET"], 0)
                        for n in elements[member]
                    ]
                _extend((own_sets if of_assembly else sets)[keyword], options.get(keyword), members)
        except InputError:
            raise
        except (ValueError, KeyError, IndexError) as error:
            raise InputError(
                f"{place}: the *{keyword} block can't be read ({error}). Export it again."
            ) from None
    for keyword, of_part in own_sets.items():  # a step sees the assembly's set of a name
        hidden = {name.upper() for name in of_part}
        sets[keyword] = {
            k: v for k, v in sets[keyword].items() if k.upper() not in hidden
        } | of_part

    node_index = {label: index for index, label in enumerate(nodes)}
    blocks = {
        kind: [label for label in kinds if kinds[label] == kind]
        for kind in dict.fromkeys(kinds.values())
    }
    try:
        cells = [
            (kind, np.array([[node_index[n] for n in elements[label]] for label in members]))
            for kind, members in blocks.items()
        ]
    except KeyError as error:
        raise InputError(f"{path}: an element uses node {error}, which isn't defined.") from None
    if not cells:
        raise InputError(f"{path}: has no elements. Export the mesh again.")
    import meshio

    return meshio.Mesh(
        _placed(np.array(list(nodes.values())), placement, path),
        cells,  # pyright: ignore[reportArgumentType]
        point_sets={
            name: np.flatnonzero(np.isin(list(nodes), members))
            for name, members in sets["NSET"].items()
        },
        cell_sets={
            name: [np.flatnonzero(np.isin(block, members)) for block in blocks.values()]
            for name, members in sets["ELSET"].items()
        },
        info={"plane_strain": plane_strain},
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
    # A keyword line that ends in a comma goes on, if an option follows. Its number is kept.
    continued = r"(?m)^(\*[^*].*,)[ \t\r]*\n([ \t]*(?:[A-Za-z ]+=.*|(?i:generate|internal)\b.*))$"
    while (
        joined := re.sub(continued, r"\1\2\n", re.sub(r",\n\n(?=[ \t]*[A-Za-z ]+=)", ",\n", text))
    ) != text:
        text = joined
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


def _number(word: str) -> float:
    return float(word.upper().replace("D", "E"))


def _coordinates(words: list[str]) -> list[float]:
    return [_number(word or "0") for word in [*words, "", ""][:3]]


def _kind(name: str, place: str) -> tuple[str, int]:
    for pattern, kind in _KINDS.items():
        if re.fullmatch(pattern, name):
            return kind
    raise InputError(
        f"{place}: has {name} elements. Mesh with C3D8 hexahedra, or with linear quadrilaterals "
        "or triangles."
    )


def _members(
    rows: list[list[str]], generate: bool, known: dict[str, list[int]], count: int
) -> list[int]:
    if generate:
        spans = [range(int(row[0]), int(row[1]) + 1, int((row[2:] or [1])[0])) for row in rows]
        if sum(map(len, spans)) > _SPARSEST * count + _SPARE_LABELS:
            raise ValueError("it generates far more labels than there are")
        return [label for span in spans for label in span]
    earlier = {name.upper(): members for name, members in known.items()}
    words = [re.sub(r"^.*\.", "", word) for row in rows for word in row if word]  # no instance
    return [
        member
        for word in words
        for member in ([int(word)] if word.isdigit() else earlier[word.upper()])
    ]


def _extend(sets: dict[str, list[int]], name: str | None, members: list[int]) -> None:
    if name:  # Abaqus ignores case in names
        spelt = next((members for members in sets if members.upper() == name.upper()), name)
        sets.setdefault(spelt, []).extend(members)
