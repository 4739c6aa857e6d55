"""Read Abaqus and CalculiX decks.

meshio parses the nodes, elements and sets, but it stops at a comment, keeps only the last *NODE
block and the last definition of a set, and knows few element names. So it gets a plainer deck.
"""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from npsolver_fenics.mesh._arrays import SHAPES, Indices, Label, RawMesh
from npsolver_fenics.mesh._meshio import parse, shape_of, warn_of_spare_nodes
from npsolver_fenics.mesh._source import Source
from npsolver_fenics.mesh._split import FACES

# Element families by name, and the element of each node count that meshio knows.
_FAMILIES = {
    r"(?:D?C|DCC|AC)3D(\d+)": {4: "C3D4", 6: "C3D6", 8: "C3D8", 10: "C3D10", 20: "C3D20"},
    r"(?:CPS|CPEG?|D?CAX|DCC?2D|AC2D|D?S|M3D|R3D|SFM3D)(\d)": {
        3: "CPS3",
        4: "CPS4",
        6: "CPE6",
        8: "S8R",
        9: "S9R5",
    },
    r"(?:T[23]D|DC1D|R2D)(\d)": {2: "T3D2", 3: "T3D3"},
}
_MOVES_OR_MAKES_NODES = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "INSTANCE"}
_FACETS = FACES | {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
}
_FACET_SHAPES = {2: "interval", 3: "triangle", 4: "quadrilateral"}


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str


class _Deck:
    """A deck for meshio in which every list of members is a set of its own, named by a number."""

    def __init__(self) -> None:
        self.nodes: list[str] = []
        self.elements: list[str] = []
        self.lists: list[str] = []
        self.sets: dict[tuple[str, str], list[str]] = defaultdict(list)
        self.spellings: dict[str, str] = {}
        self.surfaces: list[tuple[str, list[str], int]] = []

    def add(self, card: _Card) -> None:
        options, name = card.options, card.options.get(card.keyword)
        if card.keyword == "NODE":
            self.nodes.append(card.body)
            if "NSET" in options:
                numbers = ",".join(re.findall(r"(?m)^\s*(\d+)", card.body))
                self._extend("NSET", options["NSET"], self._lists("NSET", numbers))
        elif card.keyword == "ELEMENT" and card.body.strip():
            key, kind = f"e{len(self.elements)}", _known_element(options.get("TYPE", ""))
            self.elements.append(f"*ELEMENT, TYPE={kind}, ELSET={key}\n{card.body}")
            if "ELSET" in options:
                self._extend("ELSET", options["ELSET"], [key])
        elif card.keyword in ("ELSET", "NSET") and name:
            members = self._lists(card.keyword, card.body, "GENERATE" in options)
            self._extend(card.keyword, name, members, "INTERNAL" in options and name[0] == "_")
        elif card.keyword == "SURFACE" and "NAME" in options:
            self._add_surface(card)

    def text(self) -> str:
        return "\n".join(["*NODE", *self.nodes, *self.elements, *self.lists, ""])

    def _add_surface(self, card: _Card) -> None:
        name, by_face = card.options["NAME"], defaultdict(list)
        for line in filter(str.strip, card.body.splitlines()):
            member, _, face = line.partition(",")
            by_face[face.strip(" ,\t").upper()].append(member)
        for face, members in by_face.items():
            if card.options.get("TYPE", "").upper() == "NODE":
                self._extend("NSET", name, self._lists("NSET", ",".join(members)))
            else:
                number = int(face[1]) if re.fullmatch(r"[SE][1-6]", face) else 0
                known = number and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT"
                keys = self._lists("ELSET", ",".join(members)) if known else []
                self.surfaces.append((name, keys, number - 1))

    def _extend(self, kind: str, name: str, keys: list[str], hidden: bool = False) -> None:
        self.sets[kind, name.upper()] += keys
        if not hidden:
            self.spellings.setdefault(name.upper(), name)

    def _lists(self, kind: str, body: str, generate: bool = False) -> list[str]:
        """The keys of the lists that hold the members in `body`: numbers, ranges or other sets."""
        words = [word for item in re.split(r"[,\n]", body) if (word := item.strip().strip('"'))]
        numbers = [word for word in words if word.isdecimal()]
        if generate:
            ranges = [[*map(int, re.findall(r"\d+", line)), 1] for line in body.split("\n")]
            numbers = [str(n) for r in ranges if len(r) > 2 for n in range(r[0], r[1] + 1, r[2])]
        keys = []
        for word in (word for word in words if not word.isdecimal()):
            known = [n for n in (word, word.partition(".")[2]) if (kind, n.upper()) in self.sets]
            if not known:
                raise ValueError(f"it refers to the set {word!r}, which it does not define")
            keys += self.sets[kind, known[0].upper()]
        if numbers:
            keys.append(f"s{len(self.lists)}")
            self.lists.append(f"*{kind}, {kind}={keys[-1]}\n{','.join(numbers)}")
        return keys


def read_abaqus(source: Source) -> RawMesh:
    cards = _cards(_with_includes(source, ()))
    if any(sum(card.keyword == word for card in cards) > 1 for word in ("PART", "INSTANCE")):
        raise ValueError(
            "it is an assembly of several parts: write it without parts and assemblies"
        )
    deck = _Deck()
    for card in cards:
        if card.keyword in _MOVES_OR_MAKES_NODES and card.body.strip():
            raise ValueError(f"it places nodes or elements with *{card.keyword}: list them instead")
        deck.add(card)
    if not deck.nodes or not deck.elements:
        raise ValueError("it is cut short or not an Abaqus mesh: it needs *NODE and *ELEMENT")
    mesh, _ = parse(source.private_copy(".inp", deck.text().encode()), "abaqus")

    def rows(keys: list[str], block: int) -> Indices:
        return np.concatenate([np.zeros(0, int), *(mesh.cell_sets[key][block] for key in keys)])

    raw = RawMesh(mesh.points)
    shown = [
        (kind, Label(deck.spellings[name], None), keys)
        for (kind, name), keys in deck.sets.items()
        if name in deck.spellings and keys
    ]
    for index, block in enumerate(mesh.cells):
        groups = {label: rows(keys, index) for kind, label, keys in shown if kind == "ELSET"}
        raw.add(shape_of(block), block.data, {k: v for k, v in groups.items() if len(v)})
    for kind, label, keys in shown:
        if kind == "NSET":
            raw.node_sets[label] = np.concatenate([mesh.point_sets[key] for key in keys])
    for name, keys, face in deck.surfaces:
        if not keys:
            raw.warn(f"Parts of the surface {name!r} that name no face were left aside.")
        for index, block in enumerate(raw.blocks[: len(mesh.cells)]):
            if block.dim == raw.dim >= 2 and len(chosen := rows(keys, index)):
                if face >= len(_FACETS[block.shape]):
                    raise ValueError(f"{SHAPES[block.shape].plural} have no face S{face + 1}")
                corners = block.corners[chosen][:, _FACETS[block.shape][face]]
                members = {Label(name, None): np.arange(len(chosen))}
                raw.add(_FACET_SHAPES[corners.shape[1]], corners, members)
    if cards[-1].keyword == "ELEMENT":
        warn_of_spare_nodes(raw, mesh)
    if any(re.match(r"D?CAX", card.options.get("TYPE", "").upper()) for card in cards):
        raw.warn("Axisymmetric elements were read as plane cells.")
    return raw


def _with_includes(source: Source, parents: tuple[Path, ...]) -> str:
    """The deck's text without comments, and with each included file in its place."""
    path = source.path.resolve()
    if path in parents:
        raise ValueError(f"{path.name} includes itself")

    def included(match: re.Match[str]) -> str:
        other = Source(source.path.parent / match[1].strip(' "\t'), source.folder)
        return _with_includes(other, (*parents, path))

    text = re.sub(r"(?m)^[ \t]*\*\*.*\n", "", source.data.decode(errors="replace"))
    return re.sub(r"(?im)^[ \t]*\*include\s*,\s*input\s*=(.*)\n", included, text)


def _cards(text: str) -> list[_Card]:
    pieces = re.split(r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*.*)\n", text)
    cards = []
    for head, body in zip(pieces[1::2], pieces[2::2], strict=True):
        keyword, *words = head.split(",")
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        if keyword.strip().upper() == "NODE":
            body = re.sub(r"(?m),[ \t]*$", "", body.upper().replace("D", "E"))
        cards.append(_Card(keyword.strip().upper(), options, body))
    return cards


def _known_element(name: str) -> str:
    for family, by_nodes in _FAMILIES.items():
        if match := re.fullmatch(family + "[A-Z]*", name.upper()):
            return by_nodes.get(int(match[1]), name.upper())
    return name.upper()
