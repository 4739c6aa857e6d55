"""Read Abaqus and CalculiX decks: flat ones, and assemblies of placed instances of parts.

A part numbers its own nodes and elements and names its own sets. The assembly refers to those of
an instance as "Instance.name", or with the option INSTANCE.
"""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from npsolver_fenics.mesh._arrays import Indices, Label, Points, RawMesh
from npsolver_fenics.mesh._formats import abaqus_cards, abaqus_frames, elements, frames
from npsolver_fenics.mesh._formats.abaqus_cards import OPTIONS, Card, fields
from npsolver_fenics.mesh._formats.cell_data import warn_of_unread
from npsolver_fenics.mesh._formats.numbering import Numbering, parse
from npsolver_fenics.mesh._limits import check_cells
from npsolver_fenics.mesh._source import Source

_MAKE_OR_MOVE_NODES = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPERFECTION"}
_COME_FROM_ELSEWHERE = {"IMPORT", "SYMMETRICMODELGENERATION"}
_NOT_APPLIED = {
    **dict.fromkeys(
        ("TIE", "MPC", "EQUATION", "CONTACTPAIR", "CONTACT"), "nothing flows through it"
    ),
    **dict.fromkeys(("EMBEDDEDELEMENT", "COUPLING"), "nothing flows through it"),
    **dict.fromkeys(("CYCLICSYMMETRYMODEL", "PERIODIC"), "periodic sides are not joined"),
    **dict.fromkeys(("ADJUST", "PARAMETERSHAPEVARIATION"), "no node is moved"),
    "MODELCHANGE": "no element is removed",
}
_SECTIONS = ("SOLIDSECTION", "SHELLSECTION", "MEMBRANESECTION")
_SHELLS = re.compile(r"D?S\d|STRI|M3D")
_NO_MATERIAL = re.compile(r"R[23]D|SFM")  # rigid and surface elements
_OF_A_SURFACE = re.compile(r"_.*_([SE]\d|SPOS|SNEG)?")  # how Abaqus/CAE names a surface's sets
_NONE = np.zeros(0, dtype=np.int64)


@dataclass(eq=False)
class _Scope:
    """The nodes and elements of an instance, or those outside all instances, and their sets.

    Sets hold rows of the whole mesh, under their kind (NSET or ELSET) and name in capitals.
    """

    name: str
    cards: list[Card] = field(default_factory=list)
    placement: Card | None = None
    numbering: dict[str, Numbering] = field(default_factory=dict)
    sets: dict[tuple[str, str], Indices] = field(default_factory=dict)


class _Name(NamedTuple):
    """A set or surface as the deck first spells it."""

    scope: _Scope
    kind: str
    spelling: str


def read_abaqus(source: Source) -> RawMesh:
    cards = list(abaqus_cards.cards(source))
    raw = RawMesh(np.zeros((0, 3)))
    _check_keywords(cards, raw)
    deck = _Deck(raw, scopes := _scopes(cards, raw))
    if len(raw.points) == 0 or not raw.blocks:
        raise ValueError("it is cut short or not an Abaqus mesh: it needs *NODE and *ELEMENT")
    elements.warn_of_wires(raw)
    elements.warn_of_thicknesses(raw, _thicknesses(scopes))
    deck.add_groups()
    tables = [card.options for card in cards if card.keyword == "DISTRIBUTION"]
    warn_of_unread(raw, "distributions", (options.get("NAME", "") for options in tables))
    if cards[-1].keyword == "ELEMENT":
        elements.warn_of_spare_nodes(raw, deck.nodes)
    return raw


def _check_keywords(cards: list[Card], raw: RawMesh) -> None:
    for keyword, options, body in cards:
        if keyword in _COME_FROM_ELSEWHERE or (
            keyword in _MAKE_OR_MOVE_NODES and (body.strip() or options)
        ):
            raise ValueError(f"it places nodes or elements with *{keyword}: list them instead")
        if keyword in _NOT_APPLIED:
            raw.warn(f"*{keyword} is ignored: {_NOT_APPLIED[keyword]}.")
        for option in sorted(options.keys() - OPTIONS[keyword]) if keyword in OPTIONS else ():
            if keyword == "INSTANCE" or option in ("OFFSET", "FILE"):
                raise ValueError(f"its *{keyword} has the option {option}, which is not supported")
            raw.warn(f"The option {option} of *{keyword} is ignored.")
        if keyword == "ELEMENT" and "AX" in options.get("TYPE", "").upper():
            raw.warn("Axisymmetric elements were read as plane cells.")
        if keyword == "ELEMENT" and _NO_MATERIAL.match(kind := options.get("TYPE", "").upper()):
            raw.warn(f"Elements of TYPE={kind} have no material, but were read like any others.")


def _thicknesses(scopes: list[_Scope]) -> set[float]:
    """The thicknesses that the sections state, where these are plain numbers."""
    found = set()
    for keyword, options, body in (card for scope in scopes for card in scope.cards):
        if keyword in _SECTIONS and "COMPOSITE" not in options:
            with suppress(ValueError):
                found.add(float(re.split("[,\n]", body)[0].strip() or 1))
    return found


def _scopes(cards: list[Card], raw: RawMesh) -> list[_Scope]:
    """The instances, each with the cards of its part, and last what lies outside them."""
    parts: dict[str, _Scope] = {}
    instances: list[_Scope] = []
    current = outside = _Scope("")
    for card in cards:
        name = card.options.get("NAME", "")
        if card.keyword == "PART":
            current = parts[name.upper()] = _Scope(name)
        elif card.keyword == "INSTANCE":
            if (part := card.options.get("PART", "")).upper() not in parts:
                raise ValueError(f"the instance {name!r} is of the undefined part {part!r}")
            instances.append(current := _Scope(name, [*parts[part.upper()].cards], card))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.cards.append(card)
    if current is not outside and current.placement is not None:
        raise ValueError(f"it is cut short: the instance {current.name!r} has no end")
    placed = {scope.placement.options["PART"].upper() for scope in instances if scope.placement}
    if instances and (unused := [repr(p.name) for key, p in parts.items() if key not in placed]):
        raw.notes.append(f"Parts with no instance were left aside: {', '.join(unused)}.")
    scopes = [*(instances or parts.values()), outside]
    lists = [card.body for scope in scopes for card in scope.cards if card.keyword == "ELEMENT"]
    check_cells(sum(body.count("\n") - body.count(",\n") for body in lists))
    return scopes


class _Deck:
    """Adds the nodes and elements of `scopes` to `raw`, and on request their sets and surfaces."""

    def __init__(self, raw: RawMesh, scopes: list[_Scope]) -> None:
        self._raw, self._scopes = raw, scopes
        self._by_name = {scope.name.upper(): scope for scope in scopes}
        for card in scopes[-1].cards:  # a full name begins with that of the assembly
            if card.keyword == "ASSEMBLY" and (name := card.options.get("NAME")):
                full = {f"{name}.{scope.name}".rstrip(".").upper(): scope for scope in scopes}
                self._by_name = full | self._by_name
        self._names: dict[tuple[_Scope, str, str], _Name] = {}
        self._surfaces: list[tuple[_Name, str, Indices]] = []
        self.nodes: list[Indices] = []  # for each block, all the nodes of its elements
        self._shells: list[bool] = []  # for each block
        self._members: dict[tuple[_Scope, int], Indices] = {}  # the rows that each card defines
        self._connectors: dict[_Scope, list[Indices]] = {scope: [_NONE] for scope in scopes}
        self._first: dict[tuple[_Scope, str], int] = {}
        points: list[Points] = []
        for scope in scopes:
            self._first[scope, "NSET"] = sum(map(len, points))
            self._first[scope, "ELSET"] = sum(map(len, self.nodes))
            points.append(abaqus_frames.placed(self._read_nodes(scope), scope.placement))
            self._read_elements(scope)
        raw.points = np.vstack(points)
        self._blocks = list(raw.blocks)

    def add_groups(self) -> None:
        for scope in self._scopes:
            for index, card in enumerate(scope.cards):
                self._read_set(scope, index, card)
            for card in scope.cards:  # a surface may come before its sets
                if card.keyword == "SURFACE":
                    self._read_surface(scope, card)
        raw, uses = self._raw, Counter((kind, name) for _, kind, name in self._names)
        several = len(self._scopes) > 2

        def labels(name: _Name) -> list[Label]:
            alone = uses[name.kind, name.spelling.upper()] == 1 or not name.scope.name
            full = [f"{name.scope.name}.{name.spelling}"] * bool(name.scope.name)
            return [Label(n, None) for n in [name.spelling] * alone + full * (several or not alone)]

        for (scope, kind, key), name in self._names.items():
            for label in labels(name) if len(scope.sets.get((kind, key), _NONE)) else ():
                if kind == "ELSET":
                    elements.add_group(self._blocks, label, scope.sets[kind, key])
                else:
                    raw.node_sets[label] = scope.sets[kind, key]
        for name, side, members in self._surfaces:
            for label in labels(name):
                self._add_surface(label, side, members)
        for scope in self._scopes[:-1] if several else ():
            rows = scope.numbering["ELSET"].within(range(2**62)) + self._first[scope, "ELSET"]
            elements.add_group(self._blocks, Label(scope.name, None), rows)
        if raw.dim == 3 and any(block.dim == 1 and not block.groups for block in self._blocks):
            raw.notes.append("Beams and trusses were left aside.")

    def _read_nodes(self, scope: _Scope) -> Points:
        frame, numbers = frames.Frame(), [_NONE]
        points: list[Points] = [np.zeros((0, 3))]
        first = self._first[scope, "NSET"]
        for index, card in enumerate(scope.cards):
            if card.keyword == "SYSTEM":
                frame = abaqus_frames.frame_of(card)
            elif card.keyword == "NODE":
                numbers.append(parse([n.partition(",")[0] for n in card.lines()], int, "*NODE"))
                points.append(frame.to_global(abaqus_frames.cartesian(card)))
                self._members[scope, index] = numbers[-1]
        scope.numbering["NSET"] = numbering = Numbering(np.concatenate(numbers))
        for index, card in enumerate(scope.cards):
            if card.keyword == "NODE":
                self._members[scope, index] = first + numbering.rows(self._members[scope, index])
        return np.vstack(points)

    def _read_elements(self, scope: _Scope) -> None:
        numbers, start = [_NONE], self._first[scope, "ELSET"]
        for index, card in enumerate(scope.cards):
            if card.keyword != "ELEMENT" or not card.lines():
                continue
            if (found := abaqus_cards.elements(card)) is None:
                self._raw.warn(f"Elements of TYPE={card.options['TYPE']} were left aside.")
                words = [line.partition(",")[0] for line in card.lines()]
                self._connectors[scope].append(parse(words, int, "*ELEMENT"))
                continue
            shape, table = found
            nodes = scope.numbering["NSET"].nodes_of(table[:, 0], table[:, 1:])
            self.nodes.append(nodes + self._first[scope, "NSET"])
            self._raw.add(shape, self.nodes[-1], {})
            self._shells.append(bool(_SHELLS.match(card.options["TYPE"].upper())))
            numbers.append(table[:, 0])
            self._members[scope, index] = np.arange(start, start := start + len(table))
        scope.numbering["ELSET"] = Numbering(np.concatenate(numbers))

    def _read_set(self, scope: _Scope, index: int, card: Card) -> None:
        keyword, options, _ = card
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(keyword, keyword)
        if keyword in ("NODE", "ELEMENT") and options.get(kind):
            self._extend(scope, kind, options[kind], self._members.get((scope, index), _NONE))
        elif keyword in ("NSET", "ELSET"):
            if not (name := options.get(kind)):
                raise ValueError(f"its *{kind} lacks a name: give it one with {kind}=")
            home = (
                self._by_name.get(options["INSTANCE"].upper()) if "INSTANCE" in options else scope
            )
            if home is None:
                raise ValueError(f"the set {name!r} is of no known instance: {options['INSTANCE']}")
            if kind == "NSET" and "ELSET" in options:
                chosen = self._listed(home, "ELSET", [options["ELSET"], *fields(card.body)], name)
                parts = elements.by_block(self._blocks, chosen)
                rows = np.concatenate([_NONE, *(self.nodes[i][r].ravel() for i, r in parts)])
            elif "GENERATE" in options:
                found = (home.numbering[kind].within(_range(line, name)) for line in card.lines())
                rows = np.concatenate([_NONE, *found]) + self._first[home, kind]
            else:
                rows = self._listed(home, kind, fields(card.body), name)
            hide = "INTERNAL" in options and bool(_OF_A_SURFACE.fullmatch(name))
            self._extend(scope, kind, name, rows, hide)

    def _read_surface(self, scope: _Scope, card: Card) -> None:
        name, kind = card.options.get("NAME", ""), card.options.get("TYPE", "ELEMENT").upper()
        kind = next((full for full in ("ELEMENT", "NODE") if full.startswith(kind)), kind)
        by_side: dict[str, list[str]] = {}
        for member, *rest in filter(None, map(fields, card.lines())):
            by_side.setdefault("".join(rest[:1]).upper(), []).append(member)
        if (
            not name
            or kind not in ("NODE", "ELEMENT")
            or "COMBINE" in card.options
            or "CROP" in card.options
        ):
            self._raw.warn(f"The surface {name!r} lists no elements or nodes, and was left aside.")
            return
        for side, members in by_side.items():
            if kind == "NODE":
                self._extend(scope, "NSET", name, self._listed(scope, "NSET", members, name))
            else:
                entry = _Name(scope, "SURFACE", name)
                entry = self._names.setdefault((scope, "SURFACE", name.upper()), entry)
                self._surfaces.append((entry, side, self._listed(scope, "ELSET", members, name)))

    def _add_surface(self, label: Label, side: str, members: Indices) -> None:
        if side in ("SPOS", "SNEG"):
            elements.add_group(self._blocks, label, members)
        elif not side:
            for corners in elements.free_sides(self._blocks, members):
                elements.add_facets(self._raw, label, corners)
        elif re.fullmatch("[SE][1-9]", side):
            for index, rows in elements.by_block(self._blocks, members):
                block = self._blocks[index]
                # CalculiX calls the faces of a shell S1 and S2, and its edges S3 and so on.
                number = int(side[1]) - (3 if side[0] == "S" and self._shells[index] else 1)
                if number >= len(sides := elements.SIDES.get(block.shape, [])):
                    raise elements.no_such_side(block.shape, side, f"the surface {label}")
                if number < 0:
                    block.groups[label] = np.union1d(block.groups.get(label, rows), rows)
                else:
                    elements.add_facets(self._raw, label, block.corners[rows][:, sides[number]])
        else:
            self._raw.warn(f"The part {side} of the surface {label} was left aside.")

    def _extend(
        self, scope: _Scope, kind: str, name: str, rows: Indices, hide: bool = False
    ) -> None:
        key = kind, name.upper()
        scope.sets[key] = np.union1d(scope.sets.get(key, _NONE), rows)
        if not hide:
            self._names.setdefault((scope, *key), _Name(scope, kind, name))

    def _listed(self, scope: _Scope, kind: str, words: list[str], owner: str) -> Indices:
        """The rows of numbers and earlier sets, each of which may begin with an instance."""
        numbers: dict[_Scope, list[str]] = {}
        found = [_NONE]
        # With one instance, some writers leave out its name.
        only = self._scopes[0] if len(self._scopes) == 2 else scope
        for word in words:
            if word.isdecimal():
                numbers.setdefault(scope, []).append(word)
                continue
            prefix, _, rest = word.upper().rpartition(".")
            home = self._by_name.get(prefix) if prefix else None
            places = [(scope, word.upper()), (home, rest), (only, word.upper())]
            sets = [s.sets[kind, n] for s, n in places if s is not None and (kind, n) in s.sets]
            if home is not None and rest.isdecimal():
                numbers.setdefault(home, []).append(rest)
            elif not sets:
                raise ValueError(f"it refers to the set {word!r}, which it does not define")
            found += sets[:1]
        for home, listed in numbers.items():
            wanted = parse(listed, int, f"the set {owner!r}")
            for candidate in (home, only):
                rows = candidate.numbering[kind].rows(wanted)
                found.append(rows[rows >= 0] + self._first[candidate, kind])
                wanted = wanted[rows < 0]
            if len(lost := np.setdiff1d(wanted, np.concatenate(self._connectors[home]))):
                thing = "node" if kind == "NSET" else "element"
                self._raw.warn(f"{owner!r} lists {thing} {lost[0]}, which is not defined.")
        return np.concatenate(found)


def _range(line: str, name: str) -> range:
    first, last, step = [*parse(fields(line), int, f"the set {name!r}").tolist(), 1, 1, 1][:3]
    if len(fields(line)) < 2 or not 0 <= first <= last < 2**62 or step < 0:
        raise ValueError(f"the set {name!r} has {line.strip()!r} in place of: first, last, step")
    return range(first, last + 1, step or 1)
