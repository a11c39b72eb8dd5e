"""Which models the variables of one scope may make up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import partial

from ..._linalg.tolerances import HALF_DIGITS
from ..entries import Entry
from ..scope import Scope, is_square, loaded, order_of, size
from .first_order import state_space
from .fractions import fit, transfer_function
from .reading import Reading
from .structured import port_hamiltonian, second_order

Reader = Callable[[int, bool], Reading]  # from max_order, and whether the time is discrete


class Standing(IntEnum):
    """The first of these that a file has are its models. The others can still be chosen by name."""

    MAIN = 0
    SIDE = 1  # such as Ar, Br and Cr beside A, B and C
    UNLIKELY = 2  # such as the a and b of a filter


@dataclass(frozen=True)
class Candidate:
    """A model that a scope may hold, under the name by which a user chooses it."""

    scope: Scope
    name: str
    read: Reader
    standing: Standing


def candidates(scope: Scope) -> Iterator[Candidate]:
    found = list(_found(scope))
    main = sum(standing is Standing.MAIN for _, _, standing in found)
    for name, read, standing in found:
        is_only = len(found) == 1 or (main == 1 and standing is Standing.MAIN)
        label = scope.path if is_only and scope.path else f"{scope.path}.{name}".lstrip(".")
        yield Candidate(scope, label, read, standing)


def _found(scope: Scope) -> Iterator[tuple[str, Reader, Standing]]:
    named = scope.named
    plain = list(_plain(scope))
    yield from plain
    is_taken = any(standing is Standing.MAIN for _, _, standing in plain)
    M, K, B, J, R, G = map(scope.get, "MKBJRG")
    if M and B and is_square(K, order_of(M)) and (not is_taken or scope.get("Cp") or scope.get("Cv")):
        is_taken = True
        yield M.name, partial(second_order, scope), Standing.MAIN
    if J and is_square(J, order_of(J)) and (G or (B and not is_taken)):
        has_losses = is_square(R, order_of(J))
        if (has_losses and not is_taken) or ((has_losses or not is_taken) and _is_skew(J)):
            is_taken = True
            yield J.name, partial(port_hamiltonian, scope), Standing.MAIN
    standing = Standing.SIDE if is_taken else Standing.MAIN
    if "poles" in named and named.keys() & {"residues", "zeros"} and "constants" in named:
        yield "poles", partial(fit, scope), standing
    if (scope.get("num") and scope.get("den")) or (scope.owner == "zpk" and "k" in named):
        yield "num", partial(transfer_function, scope), standing
    for name, A in named.items():
        letters = "ABCDE" if name[:1] == "A" else "abcde"
        if len(name) > 1 and name[0] in "Aa" and _is_pair(A, named.get(letters[1] + name[1:])):
            own = {letter: named[letter + name[1:]] for letter in letters if letter + name[1:] in named}
            standing = Standing.SIDE if letters[2] in own else Standing.UNLIKELY
            if letters[2] in own or size(A) > 1:
                yield name, partial(state_space, Scope(scope.path, own), A), standing


def _plain(scope: Scope) -> Iterator[tuple[str, Reader, Standing]]:
    """A and B in either letter case. A stray a or b is just some other variable."""
    named = scope.named
    pairs = [name for name, other in ("AB", "ab") if _is_pair(named.get(name), named.get(other))]
    if len(pairs) == 2 and (min(size(named[name]) for name in pairs) > 1 or {"C", "c"} <= named.keys()):
        largest = max(size(named[name]) for name in pairs)
        for name in pairs:
            own = {
                key: entry for key, entry in named.items() if key not in ("abcde" if name == "A" else "ABCDE")
            }
            is_main = size(named[name]) > 1 or (largest == 1 and name == "A")
            standing = Standing.MAIN if is_main else Standing.SIDE
            yield name, partial(state_space, Scope(scope.path, own), named[name]), standing
        return
    given = [named[name] for name in "Aa" if name in named]
    inputs = [named[name] for name in "Bb" if name in named]
    if not (given and inputs):
        return
    A = max(given, key=lambda A: (any(_is_pair(A, B) for B in inputs), min(A.shape, default=1)))
    is_likely = (
        A.name == "A" or not size(A) or (is_square(A, order_of(A)) and (size(A) > 1 or scope.get("c")))
    )
    yield A.name, partial(state_space, scope, A), Standing.MAIN if is_likely else Standing.UNLIKELY


def _is_pair(A: Entry | None, B: Entry | None) -> bool:
    if A is None or B is None or not is_square(A, n := order_of(A)):
        return False
    return size(B) == n or B.shape[:1] == (n,)


def _is_skew(entry: Entry) -> bool:
    """A scalar J is more likely an inertia or a cost."""
    J = loaded(entry)
    return size(entry) > 1 and 0 <= abs(J + J.T).max() < abs(J).max() * HALF_DIGITS
