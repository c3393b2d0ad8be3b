"""Structure names and expressions, such as `Liver - GTV` or `("Lung-L" + #12) & Body`."""

import re
from collections.abc import Callable, Container, Hashable, Mapping
from dataclasses import dataclass, field, replace
from unicodedata import normalize

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.spelling import spell_some
from rtalloc.limits import EXPRESSION_CHARACTERS, require_within
from rtalloc.notices import warn

# A structure's number, or an operator and its two operands.
Tree = int | tuple[str, "Tree", "Tree"]

_TYPOGRAPHY = str.maketrans("−–—“”‘’", "---\"\"''")
_SIGNS = "-+|&()"
_SPACED_OPERATOR = re.compile(r"\s[-+|&]|[-+|&]\s")
_DEEPEST_BRACKETS = 20
_TELLING_LETTERS = 4  # fewer are inside other words by chance, as Ear is in Heart


class MissingStructure(InputError):
    """No structure has this name."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class UnusableStructure(InputError):
    """The structure exists, but gives no volume."""

    def __init__(self, source: object, reason: str, fix: str) -> None:
        super().__init__(source, reason, fix)
        self.reason = reason

    def __str__(self) -> str:
        return "{}: {}. {}".format(*self.args)


def members(tree: Tree) -> list[int]:
    return [tree] if isinstance(tree, int) else sorted({*members(tree[1]), *members(tree[2])})


def inside(tree: Tree, inside_member: Callable[[int], np.ndarray]) -> np.ndarray:
    if isinstance(tree, int):
        return inside_member(tree)
    operator, left, right = tree[0], inside(tree[1], inside_member), inside(tree[2], inside_member)
    return left | right if operator == "+" else left & right if operator == "&" else left & ~right


def remains(tree: Tree, present: Container[int]) -> bool:
    """Whether an expression can have a volume when only these of its structures have one."""
    if isinstance(tree, int):
        return tree in present
    operator, left, right = tree
    if operator == "+":
        return remains(left, present) or remains(right, present)
    return remains(left, present) and (operator == "-" or remains(right, present))


def holds_name(name: str, part: str) -> bool:
    """Whether a name holds another, or all its words.

    >>> holds_name("Duodenum_PRV", "duodenum"), holds_name("SmallBowel", "Bowel_Small"), holds_name("Heart", "Ear")
    (True, True, False)
    """
    is_inside = len(_loose(part)) >= _TELLING_LETTERS and _loose(part) in _loose(name)
    return is_inside or set() < _words(part) <= _words(name)


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", normalize("NFKC", name))
    return set(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


def _canonical(tree: Tree) -> Hashable:
    """Alike for any order of a union's or an intersection's parts, and of the parts taken from a structure."""
    if isinstance(tree, int):
        return tree
    operator, left, right = tree
    if operator == "-" and not isinstance(left, int) and left[0] == "-":
        return _canonical(("-", left[1], ("+", left[2], right)))
    if operator == "-":
        return operator, _canonical(left), _canonical(right)
    parts: set[Hashable] = set()
    for part in map(_canonical, (left, right)):
        parts |= part[1] if isinstance(part, tuple) and part[0] == operator else {part}
    return (operator, frozenset(parts)) if len(parts) > 1 else parts.pop()


def _loose(name: str) -> str:
    """Drop case and separators, except between digits (PTV_5.4 is not PTV_54) and a dangling minus."""
    plain = normalize("NFKC", name).translate(_TYPOGRAPHY).casefold()
    spaced = re.sub(r"(?:[\s_.]|(?<=.)-(?=.))+", " ", plain)
    return re.sub(r"(?<!\d) | (?!\d)", "", spaced)


@dataclass
class Names:
    """One file's structure names by number, and the case's aliases for them."""

    source: str
    by_number: Mapping[int, str]
    aliases: Mapping[str, str]
    note: Callable[[str], None]
    geometry: bool = True  # without it there are no ROI numbers and no operators
    unions: bool = False  # but DVHs of separate parts can be added
    _loose_names: dict[int, str] = field(init=False)

    def __post_init__(self) -> None:
        self._loose_names = {number: _loose(name) for number, name in self.by_number.items()}

    def resolve(self, expression: str) -> Tree:
        require_within(
            len(expression), EXPRESSION_CHARACTERS, "Characters in a structure expression", "Shorten it with aliases."
        )
        text = expression.strip()
        if not text:
            raise InputError(f"{self.source}: a structure's name is empty. Name one of: {self._listing()}.")
        tree = self.find(text)
        if tree is not None:
            return tree
        if self.unions and " + " in text:
            left, _, right = text.rpartition(" + ")
            return "+", self.resolve(left), self.resolve(right)
        if not self.geometry:
            raise self.missing(text)
        parser = _Parser(self, text.translate(_TYPOGRAPHY))
        tree = parser.expression(depth=0)
        if parser.rest:
            raise parser.fault("an operator")
        if parser.unknown:
            raise self.missing(parser.unknown[0] if _SPACED_OPERATOR.search(text) else text)
        return tree

    def completed(self, expression: str) -> tuple["Names", Tree]:
        """These names with those added that the expression lacks, and its tree among them."""
        names = replace(self, note=lambda text: None)
        while True:
            try:
                return names, names.resolve(expression)
            except MissingStructure as error:
                names = replace(names, by_number={**names.by_number, max(names.by_number, default=0) + 1: error.name})

    def identity(self, expression: str) -> Hashable:
        try:
            return _canonical(self.resolve(expression))
        except MissingStructure:
            return _loose(expression.strip())

    def find(self, name: str) -> Tree | None:
        """The structure or alias of this name: exactly, or else ignoring case and separators."""
        alias = self._alias(name)
        if alias is not None:
            return self._resolve_alias(name, self.aliases[alias])
        if self.geometry and re.fullmatch(r"#[0-9]{1,12}", name) and int(name[1:]) in self.by_number:
            return int(name[1:])
        return self._number(name)

    def _alias(self, name: str) -> str | None:
        if name in self.aliases:
            return name
        keys = [key for key in self.aliases if _loose(key) == _loose(name)]
        if len({self.aliases[key] for key in keys}) > 1:
            raise InputError(f"{self.source}: '{name}' matches the aliases {' and '.join(keys)}. Keep one of them.")
        return keys[0] if keys else None

    def _resolve_alias(self, name: str, expression: str) -> Tree:
        try:
            tree = replace(self, aliases={}).resolve(expression)
        except MissingStructure as error:
            if _loose(name) not in self._loose_names.values():
                raise
            # Not merely missing, or an optional limit would be skipped for an organ that is there.
            raise InputError(f"The alias for '{name}' hides the structure of that name. {error}") from None
        self.note(f"'{name}' stands for '{expression}', by an alias.")
        return tree

    def _number(self, name: str) -> int | None:
        loose = _loose(name)
        exact = [number for number, known in self.by_number.items() if known == name]
        alike = [number for number, known in self._loose_names.items() if loose and known == loose]
        numbers = exact or alike
        if len(numbers) > 1:
            raise self._ambiguous(name, numbers)
        if not numbers:
            return None
        found = self.by_number[numbers[0]]
        if self.geometry and _SPACED_OPERATOR.search(name):
            tell = self.note if exact else warn
            tell(f"'{name}' is read as the structure called '{found}', not as an expression. Quote its parts for that.")
        elif exact and len(alike) > 1 and not self.geometry:
            others = ", ".join(f"'{self.by_number[number]}'" for number in alike if number not in exact)
            warn(f"Rows called {others} do not count as '{name}'. If they are one structure, spell them alike.")
        elif not exact:
            self.note(f"'{name}' is read as the structure called '{found}'.")
        return numbers[0]

    def _ambiguous(self, name: str, numbers: list[int]) -> InputError:
        if self.geometry:
            offers = [f"'{self.by_number[number]}' (ROI #{number})" for number in numbers]
            choice = f"#{numbers[0]}"
        else:
            offers = [f"'{self.by_number[number]}'" for number in numbers]
            choice = self.by_number[numbers[0]]
        return InputError(
            f"{self.source}: '{name}' matches several structures: {', '.join(offers)}. "
            f'Choose one in the case, such as aliases = {{ "{name}" = "{choice}" }}.'
        )

    def missing(self, name: str) -> MissingStructure:
        hint = "" if self.geometry else " There is no geometry here, so an expression needs rows of its own."
        return MissingStructure(
            f"{self.source} has no structure '{name}'. It has: {self._listing()}. "
            f'Correct the name, or give this patient an alias: aliases = {{ "{name}" = "its name here" }}.{hint}',
            name,
        )

    def _listing(self) -> str:
        return spell_some(self.by_number.values(), 200) or "none"


class _Parser:
    """Reads left to right. An operator with a space beside it is always one; without, it may be part of a name."""

    def __init__(self, names: Names, text: str) -> None:
        self.names = names
        self.text = self.rest = text
        self.unknown: list[str] = []  # reported last, so that bad syntax is never taken for an absent organ

    def expression(self, depth: int) -> Tree:
        tree, operators = self._operand(depth), set()
        while self.rest and self.rest[0] in "-+|&":
            operator = self.rest[0].replace("|", "+")
            operators.add(operator)
            if "&" in operators and len(operators) > 1:
                raise self.fault("brackets, to say whether & or the other operator comes first,")
            self._skip(1)
            tree = (operator, tree, self._operand(depth))
        return tree

    def _operand(self, depth: int) -> Tree:
        if self.rest.startswith(('"', "'")):
            end = self.rest.find(self.rest[0], 1)
            if end < 2:
                raise self.fault("a name and its closing quote")
            return self._name(self.rest[1:end], end + 1)
        operator = _SPACED_OPERATOR.search(self.rest)
        run = self.rest[: operator.start()] if operator else self.rest
        ends = [end for end, character in enumerate(run) if character in _SIGNS] + [len(run)]
        for end in reversed(ends):
            name = run[:end].strip()
            if name and (tree := self.names.find(name)) is not None:
                self._skip(end)
                return tree
        if self.rest.startswith("("):
            if depth == _DEEPEST_BRACKETS:
                raise self.fault("fewer brackets")
            self._skip(1)
            tree = self.expression(depth + 1)
            if not self.rest.startswith(")"):
                raise self.fault("a closing bracket")
            self._skip(1)
            return tree
        if not (word := re.match(r"[^-+|&()]+(\([^()]*\)[^-+|&()]*)*", run)):
            raise self.fault("a structure's name")
        return self._name(word[0].strip(), word.end())

    def _name(self, name: str, length: int) -> Tree:
        self._skip(length)
        tree = self.names.find(name)
        if tree is None:
            self.unknown.append(name)
        return 0 if tree is None else tree

    def _skip(self, length: int) -> None:
        self.rest = self.rest[length:].lstrip()

    def fault(self, expected: str) -> InputError:
        place = f"at '{self.rest}'" if self.rest else "at its end"
        return InputError(
            f"{self.names.source}: '{self.text}' is no structure's name, and as an expression it needs {expected} "
            f"{place}. Join names with - (difference), + (union) or & (intersection), and quote a name that holds one."
        )
