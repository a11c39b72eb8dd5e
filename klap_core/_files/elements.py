"""The elements of one variable in a .mat file of version 5 to 7.

SciPy's reader crashes the process on some that are out of place, so it only gets what has passed here.
"""

import math
import struct

# The codes of elements, and the classes of arrays.
NUMBERS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
ARRAY = 14
COMPRESSED = 15
CELL, STRUCT, OBJECT, CHAR, SPARSE = range(1, 6)
FUNCTION = 16
OPAQUE = 17
IS_COMPLEX = 0x800
# Blanks and structs without fields take no bytes, but memory once they are loaded.
MOST_EMPTY = 1 << 20


class Elements:
    """Reads on from the tag of an array. `order` is the byte order, as `struct` writes it."""

    def __init__(self, data: bytes, order: str) -> None:
        self.data = memoryview(data)
        self.order = order
        self.position = 0

    def words(self, count: int) -> tuple[int, ...]:
        self.position += 4 * count
        return struct.unpack_from(f"{self.order}{count}I", self.data, self.position - 4 * count)

    def numbers(self) -> memoryview:
        """The bytes of the next element. A short one shares a word with its tag."""
        code, length = self.words(2)
        start, length = (self.position - 4, code >> 16) if code >> 16 else (self.position, length)
        if code & 0xFFFF not in NUMBERS or start + length > len(self.data):
            raise ValueError("an array lacks some of its numbers")
        self.position = start + length + -(start + length) % 8
        return self.data[start : start + length]

    def text(self) -> str:
        return bytes(self.numbers()).decode("ascii", "replace")

    def _integers(self) -> tuple[int, ...]:
        data = self.numbers()
        return struct.unpack_from(f"{self.order}{len(data) // 4}I", data)

    def pass_array(self) -> int:
        """Where it ends. That comes from its contents, since Octave overstates the length of a short text."""
        code, length = self.words(2)
        declared_end = self.position + length
        if code != ARRAY:
            raise ValueError("a struct or a cell lacks some of its arrays")
        if not length:
            return self.position
        flags = self.words(4)[2]
        array_class = flags & 0xFF
        if array_class == OPAQUE:
            for _ in range(3):
                self.numbers()
            return self.pass_array()
        shape = self._integers()
        count = math.prod(shape)
        self.numbers()  # the name
        if not shape or (array_class < SPARSE and count > len(self.data) + MOST_EMPTY):
            raise ValueError("an array has a wrong shape")
        if array_class in (CELL, STRUCT, OBJECT, FUNCTION):
            for _ in range(1 if array_class == FUNCTION else count * self._fields(array_class)):
                self.pass_array()
            return self.position
        for _ in range(1 + bool(flags & IS_COMPLEX) + 2 * (array_class == SPARSE)):
            self.numbers()
        while self.position + 8 <= declared_end:  # as in Octave's sparse logical arrays
            self.numbers()
        return self.position

    def _fields(self, array_class: int) -> int:
        if array_class == CELL:
            return 1
        if array_class == OBJECT:
            self.numbers()  # the name of its class
        (width,) = self._integers()
        return len(self.numbers()) // width
