"""Octave's text format, which its save writes by default."""

import io
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from klap_core.adapters import require_bytes

from .entries import TIME_UNIT, Listing, entries_in
from .text import encoding_of, plain

KEYWORD = re.compile(r"\s*[#%]\s*(\w+):\s*(.*?)\s*$")
DENSE = re.compile(r"(?i)(global )?(float )?(complex )?matrix")
# No value is nested deeper than this, unless the file is made to exhaust the stack.
DEEPEST = 100


def is_octave_text(start: str) -> bool:
    return bool(re.search(r"(?im)\A\s*[#%] *Created by Octave|^[#%] *name: .*\n\s*[#%] *type: ", start))


def octave_entries(file: BinaryIO, max_order: int) -> Listing:
    """List the variables in the file. Of two with one name the last counts, as in Octave."""
    encoding = encoding_of(file.read(8))
    file.seek(0)
    with io.TextIOWrapper(file, encoding, "replace", newline="\n") as lines:
        parser = _Parser(plain("".join(_without_huge_matrices(lines, max(max_order, 1) ** 2))))
    variables = {}
    while parser.at_variable():
        name, value = parser.variable(0)
        variables[name] = value
    for name, value in variables.items():
        yield from entries_in(value, "", name)


def _without_huge_matrices(lines: Iterable[str], most: int) -> Iterator[str]:
    """The lines, with a mark in place of the numbers of each dense matrix that has more than these."""
    header: dict[str, str] = {}
    last, is_skipping = "", False
    for line in lines:
        shape = line.split() if last == "ndims" else []
        last = ""
        if keyword := KEYWORD.match(line[:200]):
            last, is_skipping = keyword[1].lower(), False
            header[last] = keyword[2]
            shape = [header.get("rows", "0"), keyword[2]] if last == "columns" else []
        if not is_skipping:
            yield line
        if shape and DENSE.fullmatch(header.get("type", "")) and math.prod(map(int, shape)) > most:
            is_skipping = True
            yield "# skipped: 1\n\n\n"


class _Parser:
    """Reads the variables of a text, line by line.

    Its values have the shapes and types that SciPy gives those of a .mat file.
    """

    def __init__(self, text: str) -> None:
        self.lines = text.split("\n")
        self.next = 0

    def _keyword(self) -> tuple[str, str]:
        """The keyword and value of the next line that is not blank; both empty if it has none."""
        while self.next < len(self.lines) and not self.lines[self.next].strip():
            self.next += 1
        match = KEYWORD.match(self.lines[self.next]) if self.next < len(self.lines) else None
        return (match[1].lower(), match[2]) if match else ("", "")

    def _take(self, keyword: str) -> str:
        found, value = self._keyword()
        if found != keyword:
            raise ValueError(f"line {self.next + 1} should give '{keyword}'")
        self.next += 1
        return value

    def _count(self, keyword: str) -> int:
        if (count := int(self._take(keyword))) < 0:
            raise ValueError(f"line {self.next} has a negative size")
        return count

    def at_variable(self) -> bool:
        while self._keyword()[0] != "name" and self.next < len(self.lines):
            if not self.lines[self.next].lstrip().startswith(("#", "%")):
                raise ValueError(f"line {self.next + 1} belongs to no variable")
            self.next += 1
        return self.next < len(self.lines)

    def variable(self, depth: int) -> tuple[str, Any]:
        if depth > DEEPEST:
            raise ValueError("its values are nested too deeply")
        name = self._take("name")
        kind = self._take("type").lower().removeprefix("global ")
        if kind in ("scalar struct", "struct", "class"):
            return name, self._struct(kind, depth)
        if kind == "cell":
            shape = self._shape()
            return name, _objects([self.variable(depth + 1)[1] for _ in range(math.prod(shape))], shape)
        if kind.endswith("string"):
            first = self.next
            self._skip_string()
            words = [line for line in self.lines[first : self.next] if line.strip().isalpha()]
            return name, words[0] if name == TIME_UNIT and words else None
        if re.fullmatch(r"(\w+ )*(matrix|scalar|bool)|null_matrix|(double_)?range", kind):
            return name, self._array(kind)
        self._skip_other(depth)
        return name, None

    def _shape(self) -> tuple[int, ...]:
        if self._keyword()[0] != "ndims":
            return self._count("rows"), self._count("columns")
        count = self._count("ndims")
        self._keyword()
        shape = tuple(map(int, self.lines[self.next].split()))
        self.next += 1
        if len(shape) != count or min(shape, default=-1) < 0:
            raise ValueError(f"line {self.next} should give {count} sizes")
        return shape

    def _numbers(self, count: int, is_complex: bool) -> Any:
        """The `count` real numbers that stand before the next keyword. A complex value is two of them."""
        first = self.next
        while self._keyword()[0] == "" and self.next < len(self.lines):
            self.next += 1
        text = " ".join(
            line for line in self.lines[first : self.next] if not line.lstrip().startswith(("#", "%"))
        )
        if is_complex:
            text = re.sub(r"\(([^,()]*),([^,()]*)\)", r" \1 \2 ", text)
        numbers = np.array(re.sub(r"(?i)\bna\b", "nan", text).split(), float)
        if len(numbers) != count:
            raise ValueError(f"there should be {count} numbers after line {first}, not {len(numbers)}")
        return numbers

    def _values(self, count: int, is_complex: bool) -> Any:
        if is_complex:
            return self._numbers(2 * count, True).view(complex)
        return self._numbers(count, False)

    def _array(self, kind: str) -> Any:
        is_complex = "complex" in kind
        if kind.endswith(("scalar", "bool")):
            return self._values(1, is_complex).reshape(1, 1)
        if kind.endswith("range"):
            base, limit, step = self._numbers(3, False)
            count = max(math.floor((limit - base) / step + 1e-12) + 1, 0) if step else 0
            return (base + step * np.arange(count))[None] if count <= len(self.lines) ** 2 + 10**6 else None
        if kind.startswith("permutation"):
            n = self._count("size")
            by_columns = self._take("orient").lower() == "c"
            M = scipy.sparse.csc_array(
                (np.ones(n), (self._indices(self._numbers(n, False)), np.arange(n))), (n, n)
            )
            return M if by_columns else M.T
        if kind.startswith("sparse"):
            count = self._count("nnz")
            shape = self._shape()
            require_bytes(8 * max(shape), "A sparse matrix in the file")
            columns = 4 if is_complex else 3
            table = self._numbers(count * columns, is_complex).reshape(count, columns)
            values = table[:, 2] + 1j * table[:, 3] if is_complex else table[:, 2]
            return scipy.sparse.coo_array((values, tuple(self._indices(table[:, :2].T))), shape)
        by_columns = self._keyword()[0] == "ndims"
        shape = self._shape()
        if self._keyword()[0] == "skipped":  # its shape will have it refused, if it is part of the model
            self.next += 1
            return np.broadcast_to(np.nan, shape)
        if "diagonal" in kind:
            return scipy.sparse.diags_array(self._values(min(shape), is_complex), shape=shape, format="coo")
        return self._values(math.prod(shape), is_complex).reshape(shape, order="F" if by_columns else "C")

    def _indices(self, numbers: Any) -> Any:
        if not (
            np.isfinite(numbers).all() and (numbers == np.round(numbers)).all() and (numbers < 2**62).all()
        ):
            raise ValueError(f"an index before line {self.next + 1} is not a whole number")
        return np.maximum(numbers, 0).astype(np.int64) - 1

    def _struct(self, kind: str, depth: int) -> Any:
        class_name = self._take("classname").lower() if kind == "class" else None
        if self._keyword()[0] == "ndims":
            self._shape()
        fields = dict(self.variable(depth + 1) for _ in range(self._count("length")))
        if not fields:
            return None
        # In an array of structs, and in an object, each field is a cell with one value for each element.
        cells = {
            name: _objects([value], (1, 1)) if kind == "scalar struct" else value
            for name, value in fields.items()
        }
        array = np.empty(np.shape(next(iter(cells.values()))), [(name, object) for name in cells])
        for name, cell in cells.items():
            array[name] = cell
        return scipy.io.matlab.MatlabObject(array, class_name) if class_name else array

    def _skip_string(self) -> None:
        """Pass a string by its length, since its lines may look like anything."""
        if self._keyword()[0] == "ndims":
            self._skip_characters(math.prod(self._shape()))
        elif self._keyword()[0] == "elements":
            for _ in range(self._count("elements")):
                self._skip_characters(self._count("length"))

    def _skip_characters(self, length: int) -> None:
        """Another encoding or trimmed blanks can make the lines short, so the next variable ends them too."""
        length += 1
        while length > 0 and not (length > 1 and self._is_before_variable()):
            line = self.lines[self.next]
            length -= 1 + len(line.replace("\ufffd", "?").encode())
            self.next += 1

    def _is_before_variable(self) -> bool:
        """Whether a variable or the end comes next, after the two blank lines that stand before each."""
        here = self.next
        found = self._keyword()[0] == "name" or self.next == len(self.lines)
        blanks = self.next - here
        self.next = here
        return found and blanks >= 2

    def _skip_other(self, depth: int) -> None:
        """A function handle lists the variables that it has captured, which are not the file's."""
        while (keyword := self._keyword()[0]) != "name" and self.next < len(self.lines):
            if keyword == "length":
                for _ in range(self._count("length")):
                    self.variable(depth + 1)
                return
            self.next += 1


def _objects(values: list[Any], shape: tuple[int, ...]) -> Any:
    array = np.empty(len(values), object)
    for index, value in enumerate(values):
        array[index] = value
    return array.reshape(shape, order="F")
