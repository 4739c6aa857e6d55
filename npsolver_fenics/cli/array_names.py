"""How an expression names a mesh's cell data: PERM, K[0, 1] or data("any name")."""

import ast
import copy
import warnings
from collections.abc import Mapping

import numpy as np

type Arrays = Mapping[str, np.ndarray]


class ArrayNames(ast.NodeTransformer):
    """Looks up names among `arrays`, each (cells, *shape). The `built_in` names come first."""

    def __init__(self, arrays: Arrays, built_in: set[str]) -> None:
        self._arrays, self._built_in = arrays, built_in
        self._used: dict[str, np.ndarray] = {}

    def bind(self, tree: ast.expr) -> tuple[ast.expr, Arrays]:
        """`tree` with a plain name for each component of cell data, and their values by name."""
        self._used = {}
        return self.visit(copy.deepcopy(tree)), self._used

    def matrix(self, node: ast.expr) -> list[list[ast.expr]] | None:
        """The entries of the array that `node` names, if it holds tensors or their diagonals."""
        if (name := self._name(node)) is None or not (shape := self._arrays[name].shape[1:]):
            return None

        def entry(i: int, j: int) -> ast.expr:
            if len(shape) == 1:
                return ast.Subscript(node, ast.Constant(i)) if i == j else ast.Constant(0)
            return ast.Subscript(node, ast.Tuple([ast.Constant(i), ast.Constant(j)]))

        return [[entry(i, j) for j in range(shape[0])] for i in range(shape[0])]

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._built_in and node.id in self._arrays:
            message = f"{node.id} is not the mesh's array of that name: write data('{node.id}')"
            warnings.warn(f"{message} for that", stacklevel=1)
        return node if node.id in self._built_in else self._component(node, ())

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if self._name(node) is not None:
            return self._component(node, ())
        node.args = [self.visit(argument) for argument in node.args]
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        index = tuple(part.value if isinstance(part, ast.Constant) else None for part in parts)
        return node if self._name(node.value) is None else self._component(node.value, index)

    def _name(self, node: ast.expr) -> str | None:
        """The array that `node` names, or None if it is something else."""
        match node:
            case ast.Name(id=name) if name not in self._built_in:
                pass
            case ast.Call(ast.Name(id="data"), [ast.Constant(value=str(name))], keywords=[]):
                pass
            case _:
                return None
        if name not in self._arrays:
            known = f", and the cell data {', '.join(map(repr, self._arrays))}"
            raise ValueError(
                f"unknown name {name!r}; the names are x, y, z, pi and e"
                + (known if self._arrays else ", and the mesh has no cell data")
            )
        return name

    def _component(self, node: ast.expr, index: tuple[object, ...]) -> ast.Name:
        values = self._arrays[name := self._name(node) or ""]
        shape, numbers = values.shape[1:], [i for i in index if type(i) is int]
        if len(numbers) != len(index) or tuple(numbers) not in np.ndindex(shape):
            example = f"{ast.unparse(node)}[{', '.join('0' * len(shape))}]"
            raise ValueError(
                f"{name!r} has {' × '.join(map(str, shape))} components: name one, as in {example}"
                if shape
                else f"{name!r} is a scalar, and takes no index"
            )
        label = repr(name) + (str(numbers) if numbers else "")
        self._used[label] = np.moveaxis(values, 0, -1)[tuple(numbers)]
        return ast.Name(label)
