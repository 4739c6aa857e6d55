"""Mesh a plate with holes in gmsh, solve it with the shipped network and with PETSc,
print the error and both times, and draw source, prediction, reference and error.

The plate has two hot spots, and three pipes that are held at u = 20.
"""

import argparse
from pathlib import Path

from npsolver_fenics.cli import solve

_PLATE = Path(__file__).with_name("plate.geo")
_HOT_SPOTS = "900*exp(-((x-1.5)^2 + (y-0.85)^2)/0.03) + 700*exp(-((x-0.35)^2 + (y-0.9)^2)/0.02)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    solve.add_surrogate_arguments(parser)
    solve.add_result_arguments(parser, plot="demo.png")


def run(arguments: argparse.Namespace) -> None:
    parser = argparse.ArgumentParser()
    solve.add_arguments(parser)
    words = [str(_PLATE), "--source", _HOT_SPOTS, "--dirichlet", "pipes=20"]
    solve.run(parser.parse_args(words, namespace=arguments))
