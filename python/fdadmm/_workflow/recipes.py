"""Losses and penalties written as text, such as ``quantile(0.9)`` or ``l1(0.5) + non_negative``. Nothing is run."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

from fdadmm import losses, penalties
from fdadmm._problem.checks import listing

_LONGEST = 100_000
_PENALTIES: dict[str, Callable[..., Any]] = {**penalties._BY_NAME, "box": penalties.Box}


def _value(node: ast.expr, function: str) -> Any:
    """The rule for ties needs no quotes, which a shell would take away."""
    return node.id if function == "cox" and isinstance(node, ast.Name) else ast.literal_eval(node)


def _parse(kind: str, text: str, known: Mapping[str, Callable[..., Any]], l1_ratio: float) -> Any:
    def build(node: ast.expr) -> Any:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add) and kind == "penalty":
            return build(node.left) + build(node.right)
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        if (name := ast.unparse(call.func).lower()) not in known:
            raise ValueError(f"choose from {listing(known, 20)}")
        arguments = [_value(argument, name) for argument in call.args]
        keywords = {str(keyword.arg): _value(keyword.value, name) for keyword in call.keywords}
        if name == "elasticnet" and not (arguments or keywords):
            arguments = [l1_ratio, 1 - l1_ratio]
        return known[name](*arguments, **keywords)

    try:
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise ValueError(f"it must be text of at most {_LONGEST:,} characters")
        return build(ast.parse(text.strip(), mode="eval").body)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError) as error:
        raise ValueError(f"cannot read the {kind} {str(text)[:80]!r}: {getattr(error, 'msg', error)}") from None


def parse_loss(text: str) -> losses.Loss:
    loss: losses.Loss = _parse("loss", text, losses._BY_NAME, 0.0)
    loss._parameters()
    return loss._canonical()


def parse_penalty(text: str, l1_ratio: float) -> penalties.Penalty:
    penalty: penalties.Penalty = _parse("penalty", text, _PENALTIES, l1_ratio)
    return penalty
