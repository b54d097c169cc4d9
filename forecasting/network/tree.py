"""The tree of a hierarchy: which series is the parent of which.

A *node* is any series of the tree. A *leaf* has no children, and a *top* has no parent. A hierarchy may have several
tops. A node's *depth* is its number of ancestors, so a top has the depth 0. The nodes of one depth are a *level*.
"""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property

from forecasting.errors import InputError
from forecasting.wording import make_printable

_MAX_NAMES_IN_CYCLE = 8


class Tree:
    """A hierarchy, given by the parent of each child. Making one raises `InputError` if it has a cycle.

    Attributes
    ----------
    parents : dict of str to str
        The parent of each node that has one.
    children : dict of str to list of str
        The children of each node that has any, in the order of `parents`.
    depths : dict of str to int
        The depth of every node. Each node comes directly before its descendants, as in an indented list.
    """

    def __init__(self, parents: Mapping[str, str]) -> None:
        self.parents = dict(parents)
        self.children: dict[str, list[str]] = {}
        for child, parent in self.parents.items():
            if not child or not parent:
                raise InputError(
                    f"{child!r} has the parent {parent!r}, but a name can't be empty. Fill it in."
                )
            self.children.setdefault(parent, []).append(child)

        self.depths: dict[str, int] = {}
        # This is a depth-first search with a stack of its own, since a tree may be deeper than Python's recursion.
        stack = [(name, 0) for name in reversed(self.children) if name not in self.parents]
        while stack:
            name, depth = stack.pop()
            self.depths[name] = depth
            stack += [(child, depth + 1) for child in reversed(self.children.get(name, ()))]

        for name in self.parents:
            if name not in self.depths:  # No top lies above it.
                raise InputError(self._describe_cycle(name))

    def __contains__(self, name: object) -> bool:
        return name in self.depths

    @cached_property
    def leaves(self) -> list[str]:
        """The nodes without children. Siblings are close together."""
        return [name for name in self.depths if name not in self.children]

    @cached_property
    def tops(self) -> list[str]:
        """The nodes without a parent."""
        return [name for name, depth in self.depths.items() if depth == 0]

    def iter_ancestors(self, name: str) -> Iterator[str]:
        """Yield the parent of `name`, then that node's parent, and so on up to its top."""
        while name in self.parents:
            name = self.parents[name]
            yield name

    def find_top(self, name: str) -> str:
        """Return the top above `name`, or `name` itself if it has no parent."""
        return [name, *self.iter_ancestors(name)][-1]

    def keep(self, names: Collection[str]) -> "Tree":
        """Return the tree that has only those nodes which are among `names`, and their ancestors."""
        kept = set(names)
        for name in reversed(self.depths):
            if name in kept and name in self.parents:
                kept.add(self.parents[name])
        return Tree({child: parent for child, parent in self.parents.items() if child in kept})

    def _describe_cycle(self, start: str) -> str:
        """Return the error message for the cycle that lies above the node `start`."""
        positions: dict[str, int] = {}
        name = start
        while name not in positions:
            positions[name] = len(positions)
            name = self.parents[name]
        cycle = [repr(node) for node in list(positions)[positions[name] :]]
        if len(cycle) > _MAX_NAMES_IN_CYCLE:
            cycle[_MAX_NAMES_IN_CYCLE:] = ["..."]
        path = " -> ".join([*cycle, repr(name)])
        return make_printable(
            f"the parents form a cycle: {path}. No series can be part of itself, so change one of these parents."
        )
