"""A file's per-cell arrays on the command line."""

import meshio
import numpy as np
import pytest
from mesh.samples import square
from pytest import approx

RAMP = "solve rock.vtu --method reference --dirichlet xmin=1 --dirichlet xmax=0"


@pytest.fixture(autouse=True)
def rock(folder):
    """Two layers in series, of PERM 1 and 3: the flow along x is 1.5."""
    points, cells = square(4)
    right = points[cells, 0].mean(axis=1) > 0.5
    k = np.where(right, 3.0, 1.0)
    arrays = {
        "material": [1 + right],
        "PERM": [k],
        "log k": [np.log10(k)],
        "e": [2 * k],
        "D": [np.outer(k, [2, 7, 0])],
        "K": [np.outer(k, [4, 1, 0, 1, 2, 0, 0, 0, 0])],
        "part": [np.where(right, 3.0, np.nan)],
    }
    meshio.Mesh(points, {"triangle": cells}, cell_data=arrays).write("rock.vtu")


@pytest.mark.parametrize(
    "options, flow",
    [
        ("--coefficient 1e-15*PERM", 1.5e-15),
        ("--coefficient PERM --refine 1", 1.5),
        ("""--coefficient '10^data("log k")'""", 1.5),
        ("""--coefficient 'data("e")'""", 3),
        ("--coefficient 2=part", 1.5),
        ("--coefficient 'where(x > 0.5, part, 1)'", 1.5),
        ("--coefficient K[0,0]", 6),
        ("--coefficient '1e-15*diag(PERM, 5)'", 1.5e-15),
        ("--coefficient 'diag(D)/2'", 1.5),
        ("--coefficient 1=D --coefficient 2=2", 2),
    ],
)
def test_coefficient(report, options, flow):
    assert report(f"{RAMP} {options}")["outflow"]["xmax"] / flow == approx(1)


def test_a_full_tensor(report):
    """u = y has the flux −k e_y, and k is uniform once it is divided by PERM."""
    sides = " ".join(f"--dirichlet {side}=y" for side in ("xmin", "xmax", "ymin", "ymax"))
    found = report(f"solve rock.vtu --method reference {sides} --coefficient 3*K/PERM")
    assert found["outflow"] == approx({"xmin": 3, "xmax": -3, "ymin": 6, "ymax": -6})


def test_sources_and_conditions(report):
    line = "solve rock.vtu --method reference --dirichlet xmin=0"
    found = report(f"{line} --source 'PERM*x + PERM' --neumann ymax=PERM*x")["outflow"]
    assert found == approx({"xmin": 1.25 + 2 + 1.25, "ymax": -1.25})


@pytest.mark.parametrize(
    "value, words",
    [
        ("perm", "unknown name 'perm'; the names are x, y, z, pi and e, and the cell data 'mat"),
        ("part", "where the file gives no value of 'part'"),
        ("'1 + (part > 2)'", "where the file gives no value of 'part'"),
        ("K+1", "a tensor can only be multiplied"),
        ("'exp(K)'", "'K' has 2 × 2 components: name one, as in K[0, 0]"),
        ("D[2]", "'D' has 2 components"),
        ("PERM[0]", "'PERM' is a scalar"),
    ],
)
def test_mistakes(npsolver, value, words):
    result = npsolver(f"{RAMP} --coefficient {value}")
    assert result.status == 1 and words in result.err


def test_a_built_in_name_that_hides_an_array(npsolver):
    assert "write data('e')" in npsolver(f"{RAMP} --coefficient e").err


def test_info(npsolver, report):
    out = npsolver("info rock.vtu").out
    assert "'PERM': 1 to 3\n" in out
    assert "'K' (2 × 2 components): 1 to 12\n" in out
    assert "'part': 3 to 3, missing in 16 cells" in out
    expected = {"name": "D", "shape": [2], "min": 2, "max": 21, "missing": 0}
    assert expected in report("info rock.vtu")["cell_data"]
