import numpy as np
import pytest

from npsolver_fenics.cli.expressions import MAX_DEPTH, MAX_LENGTH, parse_expressions

POINTS = np.random.default_rng(0).uniform(0.1, 1, (3, 50))
x, y, z = POINTS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*sin(pi*x) + y^2", 2 * np.sin(np.pi * x) + y**2),
        ("-x^2*3", -3 * x * x),
        (" exp(-z) / sqrt(x)\n - ln(y)", np.exp(-z) / np.sqrt(x) - np.log(y)),
        ("−2×π·x", -2 * np.pi * x),
        ("(x > 0.5) + (y > 0.5)", (x > 0.5).astype(int) + (y > 0.5)),
        ("-(0.25 < x <= 0.75 and not y > z)", -1.0 * ((x > 0.25) & (x <= 0.75) & (y <= z))),
        ("min(x, y, z)", POINTS.min(axis=0)),
        ("where(x > 0.5, log(x - 0.5), 7)", np.where(x > 0.5, np.log(abs(x - 0.5)), 7)),
        ("x+" * (MAX_DEPTH - 1) + "x", MAX_DEPTH * x),
    ],
)
def test_values(text, expected):
    (expression,) = parse_expressions(text)
    np.testing.assert_allclose(expression(POINTS), expected, rtol=1e-13)


def test_constants_become_numbers_and_inner_commas_do_not_split():
    assert parse_expressions("max(1, 2), 2^3^2, 1e-3") == [2.0, 512.0, 0.001]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not valid"),
        ("2x", "not valid"),
        ("sin(x", "not valid"),
        ("1 # + x", "not arithmetic"),
        ("t + 1", "unknown name 't'"),
        ("open(x)", "unknown function 'open'"),
        ("sin(x, y)", "takes 1"),
        ("min(x)", "2 or more"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("'1'", "not allowed"),
        ("1j", "not allowed"),
        ("1/0", "inf"),
        ("sqrt(-1)", "nan"),
        ("9^9^9^9", "inf"),
        ("9" * 400, "too large"),
        ("1" + " " * MAX_LENGTH, f"{MAX_LENGTH} characters"),
        ("(" * 500 + "x" + ")" * 500, f"{MAX_DEPTH} deep"),
        ("-" * 1900 + "x", f"{MAX_DEPTH} deep"),
        ("x^" * 900 + "x", f"{MAX_DEPTH} deep"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_expressions(text)


def test_a_value_that_is_not_finite_names_its_point():
    (expression,) = parse_expressions("1/(x - 2)")
    with pytest.raises(ValueError, match=r"not finite at \(2, 4, 6\)"):
        expression(np.array([[1.0, 2], [3, 4], [5, 6]]))
