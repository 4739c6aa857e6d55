"""Read I-DEAS UNV with gmsh, and hold it to the file's own list of elements."""

import re
from collections import Counter

from npsolver_fenics.mesh._arrays import RawMesh
from npsolver_fenics.mesh._formats.cell_data import warn_of_unread
from npsolver_fenics.mesh._formats.elements import lost_elements, unsupported
from npsolver_fenics.mesh._formats.gmsh import read_with_gmsh
from npsolver_fenics.mesh._source import Source

_DATASET = rb"(?ms)^ {4}-1[ \t]*\n\s*%d[ \t]*\n(.*?)(?:^ {4}-1[ \t]*$|\Z)"
# The descriptors of elements with an area or a volume, and those among them that gmsh reads.
_DESCRIPTORS = {2: {*range(41, 100)}, 3: {*range(101, 120), *range(301, 320)}}
_READ = {
    *(41, 51, 61, 74, 81, 91, 42, 52, 62, 72, 82, 92),
    *(44, 54, 64, 71, 84, 94, 45, 55, 65, 75, 85, 95),
    *(111, 118, 104, 115, 105, 116, 101, 112, 102, 113),
}
_BEAMS = range(11, 33)  # these have three more numbers before their nodes


def read_unv(source: Source) -> RawMesh:
    raw, counts = read_with_gmsh(source), _count_elements(source.data)
    for kind in sorted(counts.keys() - _READ - {0, *_BEAMS}):
        if any(kind in kinds for dim, kinds in _DESCRIPTORS.items() if dim >= raw.dim):
            raise unsupported(f"{kind} (a UNV descriptor)")
        raw.warn(f"{counts[kind]} elements of the UNV descriptor {kind} were left aside.")
    if (read := raw.count(2) + raw.count(3)) < (stated := sum(counts[kind] for kind in _READ)):
        raise lost_elements(read, stated)
    # Each begins with a label, a name and a location, which is 2 for a value on each element.
    heads = [body.split(b"\n", 3)[1:3] for body in re.findall(_DATASET % 2414, source.data)]
    names = [head[0] for head in heads if len(head) == 2 and head[1].strip() == b"2"]
    warn_of_unread(raw, "analysis data", (name.decode(errors="replace").strip() for name in names))
    if len(names) < len(heads):
        raw.notes.append("Analysis data (dataset 2414) at nodes or points were left aside.")
    return raw


def _count_elements(data: bytes) -> Counter[int]:
    """The elements of each descriptor. A record begins with six numbers; the last counts nodes."""
    counts = Counter[int]()
    for body in re.findall(_DATASET % 2412, data):
        words, start = body.split(), 0
        while start < len(words):
            head = words[start : start + 6]
            if len(head) < 6 or not (head[1] + head[5]).isdigit():
                raise ValueError("it is cut short or damaged in its list of elements")
            counts[kind := int(head[1])] += 1
            start += 6 + 3 * (kind in _BEAMS) + int(head[5])
    return counts
