"""The parser of column expressions. It knows only what is listed here, and never calls eval."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import CatclError
from ..names import choose, shorten
from .operations import COMPARISONS, FUNCTIONS, apply

MAX_LENGTH = 4000
MAX_NESTING = 40
MAX_DEPTH = 200
MAX_POWER = 1000

_TOKEN = re.compile(
    r"""(?P<number>(?:0[xX][0-9a-fA-F]+|0[bB][01]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)(?![\w.]))
    |(?P<name>[^\W\d][\w.]*|\$[0-9]+)|`(?P<quoted>[^`]+)`|(?P<string>'[^']*'|"[^"]*")
    |(?P<symbol>\*\*|//|<<|>>|[<>=!]=|&&|\|\||[-+*/%<>&|~!()\[\],])""",
    re.VERBOSE,
)
_SYNONYMS = {"&&": "and", "||": "or", "!": "~"}
_HINTS = {"=": "compare with ==", "^": "a power is written **"}
# Unlike in Python, & and | bind less tightly than comparisons, so `a > 1 & b < 2` is as it reads.
_BINDING = {"or": 1, "|": 1, "and": 2, "&": 2, "<<": 5, ">>": 5, "+": 6, "-": 6, "**": 9}
_BINDING |= dict.fromkeys(COMPARISONS, 4) | dict.fromkeys(("*", "/", "//", "%"), 7)
_TRUTHS: dict[str, Any] = {
    "True": np.True_,
    "true": np.True_,
    "False": np.False_,
    "false": np.False_,
}
_CONDITIONS = {*COMPARISONS, "chain", "and", "or", "not", "~", "isfinite", "isnan", "isin"}


@dataclass(frozen=True)
class Reference:
    """A use of a column.

    Attributes:
        index: Which element of a vector column, from 0.
        form: ``number``, ``text``, or ``hms`` or ``dms`` for an angle that may be sexagesimal.
    """

    name: str
    index: tuple[int, ...] = ()
    form: str = "number"

    def __str__(self) -> str:
        return self.name + (str(list(self.index)) if self.index else "")


@dataclass(frozen=True, eq=False)
class Expression:
    """An `operation` on `operands`; or, without one, a `leaf`: a Reference or a constant."""

    operation: str = ""
    operands: tuple["Expression", ...] = ()
    leaf: Any = None
    bracketed: bool = False
    depth: int = 0

    @property
    def column(self) -> Reference | None:
        """The column, if the expression is nothing more."""
        return self.leaf if isinstance(self.leaf, Reference) else None

    @property
    def is_constant(self) -> bool:
        return not self.operation and self.column is None

    @property
    def is_condition(self) -> bool:
        if self.operation in ("&", "|"):
            return any(operand.is_condition for operand in self.operands)
        return self.operation in _CONDITIONS or isinstance(self.leaf, np.bool_)

    def walk(self) -> Iterator["Expression"]:
        stack = [self]
        while stack:
            yield (node := stack.pop())
            stack.extend(reversed(node.operands))

    def unbracketed_terms(self) -> list["Expression"]:
        """The terms that & and | join here with no parentheses round them."""
        if self.bracketed:
            return []
        if self.operation in ("&", "|"):
            return [term for operand in self.operands for term in operand.unbracketed_terms()]
        return [self]

    @property
    def references(self) -> list[Reference]:
        return list(dict.fromkeys(node.column for node in self.walk() if node.column))

    @property
    def tested(self) -> set[Reference]:
        """The columns that the expression tests for blanks. A blank in them drops no row."""
        signs = [node.operands[0] for node in self.walk() if node.operation == "signed dms"]
        return {sign.column for sign in signs if sign.column} | {
            operand.column
            for node in self.walk()
            if node.operation in ("isfinite", "isnan")
            or any(isinstance(other.leaf, bytes) and not other.leaf for other in node.operands)
            for operand in node.operands
            if operand.column
        }

    def evaluate(self, columns: dict[Reference, Any]) -> Any:
        """The value in each row, or one value if no column is used."""
        if self.operation:
            return apply(self.operation, [operand.evaluate(columns) for operand in self.operands])
        return columns[self.leaf] if self.column else self.leaf


def parse(text: str, *, pi_is_column: bool = False) -> list[Expression]:
    """The expressions in `text`, which commas separate."""
    if len(text) > MAX_LENGTH:
        raise CatclError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}")
    try:
        expressions = _Parser(text, pi_is_column).listed("end")
        for expression in expressions:
            _refuse_text(expression)
    except CatclError as error:
        raise CatclError(f"cannot read {shorten(text)}: {error}") from None
    return expressions


def _tokens(text: str) -> Iterator[tuple[str, str]]:
    """Pairs of kind and text. A symbol or a keyword is its own kind."""
    at = 0
    while rest := text[at:].lstrip():
        found = _TOKEN.match(text, len(text) - len(rest))
        if found is None:
            hint = _HINTS.get(rest[0], "put an unusual column name in `backticks`")
            raise CatclError(f"{shorten(rest, 12)} is not allowed; {hint}")
        kind, at = str(found.lastgroup), found.end()
        word = found[kind]
        if kind == "symbol" or (kind == "name" and word.lower() in ("and", "or", "not")):
            kind = _SYNONYMS.get(word, word.lower())
        yield kind, word
    yield "end", ""


def _number(word: str) -> Any:
    if word.isdigit() or word[:2].lower() in ("0x", "0b"):
        whole = int(word, 10 if word.isdigit() else 0)
        if whole < 2**64:
            return np.int64(whole) if whole < 2**63 else np.uint64(whole)
        word = word if word.isdigit() else "inf"
    return np.float64(word.lower().replace("d", "e"))


def _constant(value: Any) -> Expression:
    if not np.isfinite(value):
        raise CatclError("a number in it is too large, or undefined")
    return Expression(leaf=np.asarray(value)[()])


def _refuse_text(operand: Expression) -> None:
    if isinstance(operand.leaf, bytes):
        raise CatclError(
            "text in quotes can only be compared with a column; "
            "put an unusual column name in `backticks`"
        )


def _in_form(operand: Expression, form: str) -> Expression:
    if operand.column is None:
        raise CatclError("only a column can be read as text")
    return Expression(leaf=replace(operand.column, form=form))


def _combine(operation: str, *operands: Expression) -> Expression:
    """A checked operation, worked out at once if its operands are constants."""
    texts = [isinstance(operand.leaf, bytes) for operand in operands]
    if any(texts) and not all(texts) and operation in (*COMPARISONS, "isin"):
        operands = tuple(
            operand if text else _in_form(operand, "text")
            for operand, text in zip(operands, texts, strict=True)
        )
    else:
        for operand in operands:
            _refuse_text(operand)
    if operation in ("&", "|"):
        bare = any(
            node.operation in (*COMPARISONS, "chain")
            for operand in operands
            for node in operand.unbracketed_terms()
        )
        if bare and not all(part.is_condition for part in operands):
            raise CatclError(
                f"it is unclear what {operation} joins; add parentheses, "
                f"as in (flags {operation} 4) == 0 or good {operation} (z > 1)"
            )
    if operation in COMPARISONS and operands[0].operation == "~" and not operands[0].bracketed:
        raise CatclError("it is unclear what ~ negates; add parentheses, as in ~(z > 1)")
    if operation == "**" and operands[1].is_constant and abs(operands[1].leaf) > MAX_POWER:
        raise CatclError(f"the power {operands[1].leaf:g} is beyond the limit of {MAX_POWER}")
    if operation not in COMPARISONS and all(operand.is_constant for operand in operands):
        if operation == "~" and isinstance(operands[0].leaf, np.integer):
            return _constant(~operands[0].leaf)  # a mask of bits, as in flags & ~4
        return _constant(apply(operation, [operand.leaf for operand in operands]))
    depth = 1 + max(operand.depth for operand in operands)
    if depth > MAX_DEPTH:
        raise CatclError(f"it chains more than {MAX_DEPTH} operations")
    return Expression(operation, operands, depth=depth)


class _Parser:
    """Parses a list of tokens by precedence climbing."""

    def __init__(self, text: str, pi_is_column: bool) -> None:
        self.constants = _TRUTHS if pi_is_column else _TRUTHS | {"pi": np.float64(math.pi)}
        self.tokens = list(_tokens(text))[::-1]
        self.nesting = 0

    @property
    def next(self) -> str:
        return self.tokens[-1][0]

    def take(self, kind: str) -> str:
        if self.next != kind:
            raise self.unexpected()
        return self.tokens.pop()[1]

    def unexpected(self) -> CatclError:
        if self.next == "end":
            return CatclError("it ends too soon")
        hint = "; put a comma or an operator before it" * (self.next in ("name", "quoted"))
        return CatclError(f"{shorten(self.tokens[-1][1])} is out of place{hint}")

    def listed(self, closing: str) -> list[Expression]:
        items = [self.expression(0)]
        while self.next == ",":
            self.take(",")
            items.append(self.expression(0))
        self.take(closing)
        return items

    def expression(self, floor: int) -> Expression:
        """The longest expression whose operators all bind more tightly than `floor`."""
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise CatclError(f"it is nested more than {MAX_NESTING} deep")
        left = self.operand()
        compared = None
        while (binding := _BINDING.get(operator := self.next, 0)) > floor:
            self.take(operator)
            right = self.expression(7 if operator == "**" else binding)
            if operator in COMPARISONS and compared is not None:  # as in 0.1 < z <= 0.3
                left = _combine("chain", left, _combine(operator, compared, right))
                if sum(1 for _ in left.walk()) > MAX_LENGTH:  # the middle operand counts twice
                    raise CatclError("it chains too many comparisons")
            else:
                left = _combine(operator, left, right)
            compared = right if operator in COMPARISONS else None
        self.nesting -= 1
        return left

    def operand(self) -> Expression:
        kind = self.next
        if kind not in ("number", "string", "name", "quoted", "(", "-", "+", "~", "not"):
            raise self.unexpected()
        word = self.take(kind)
        if kind == "number":
            return _constant(_number(word))
        if kind == "string":
            return Expression(leaf=word[1:-1].strip().encode(errors="replace"))
        if kind == "(":
            inner = self.expression(0)
            self.take(")")
            return replace(inner, bracketed=True)
        if kind == "not":
            return _combine("not", self.expression(3))
        if kind in ("-", "+", "~"):
            operand = self.expression(8)
            return operand if kind == "+" else _combine("negative" if kind == "-" else "~", operand)
        if kind == "name" and self.next == "(":
            return self.call(word)
        if kind == "name" and word in self.constants:
            return Expression(leaf=self.constants[word])
        return Expression(leaf=Reference(word, self.index()))

    def index(self) -> tuple[int, ...]:
        index: list[int] = []
        while self.next == "[":
            self.take("[")
            for item in self.listed("]"):
                if not isinstance(item.leaf, np.integer):
                    raise CatclError("an index must be a whole number, as in flux[0]")
                index.append(int(item.leaf))
        return tuple(index)

    def call(self, word: str) -> Expression:
        name = choose(word.removeprefix("np."), FUNCTIONS, "function")
        self.take("(")
        arguments = self.listed(")")
        if name in ("hms", "dms") and len(arguments) == 1:
            return _in_form(arguments[0], name)
        if name == "dms" and len(arguments) == 4:
            return _combine("signed dms", _in_form(arguments[0], "text"), *arguments[1:])
        count = FUNCTIONS[name][0]
        if len(arguments) != count and not (name == "isin" and len(arguments) > count):
            raise CatclError(f"{name} takes {count} argument(s), not {len(arguments)}")
        return _combine("**" if name == "power" else name, *arguments)
