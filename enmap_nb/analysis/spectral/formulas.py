"""Arithmetic that a user typed. It is parsed and walked, never run as Python."""

import ast
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from enmap_nb.errors import ParameterError

LONGEST = 1000
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "sqrt": np.sqrt,
    "log": np.log,
    "log10": np.log10,
    "exp": np.exp,
    "abs": np.abs,
    "tanh": np.tanh,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


class Formula:
    """`symbols` are the names in it. `R(705.5)`, `R[705.5]` and `R705.5` all become `R705_5`."""

    def __init__(self, text: str) -> None:
        plain = text.strip().replace("^", "**").replace("\u2212", "-")
        plain = re.sub(r"\b[Rr](?:_?(\d{3,4}(?:\.\d+)?)\b|[(\[] *(\d{3,4}(?:\.\d+)?) *[)\]])", _narrow, plain)
        self.symbols: list[str] = []
        try:
            if len(plain) > LONGEST:
                raise ValueError
            self._tree = ast.parse(plain, mode="eval").body
            with np.errstate(all="ignore"):
                _value(self._tree, self._noted)
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise ParameterError(
                f"{text!r:.80} is no formula. "
                f"Use bands like R705, numbers, + - * / ** and {', '.join(FUNCTIONS)}."
            ) from None

    def _noted(self, symbol: str) -> float:
        if symbol not in self.symbols:
            self.symbols.append(symbol)
        return 1.0

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return _value(self._tree, values.__getitem__)


def wavelength_of(symbol: str) -> float | None:
    """[nm], if the symbol names one."""
    found = re.fullmatch(r"R(\d{3,4})(?:_(\d+))?", symbol)
    return float(f"{found[1]}.{found[2] or 0}") if found else None


def _narrow(found: re.Match[str]) -> str:
    return "R" + (found[1] or found[2]).replace(".", "_")


def _value(node: ast.expr, look_up: Callable[[str], Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=symbol):
            return look_up(symbol)
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_value(left, look_up), _value(right, look_up))
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_value(operand, look_up))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in FUNCTIONS:
            return FUNCTIONS[name](_value(argument, look_up))
    raise ValueError
