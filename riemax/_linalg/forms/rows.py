"""Operations that do the same linear thing to every row of an array.

The rows run along one axis, which may move. Such an operation commutes with a matrix that mixes
the rows: scaling the columns of `A X` gives A times the scaled columns of X.
"""

from typing import NamedTuple

from riemax._jax.closure.operations import Operation, Value


class Rows(NamedTuple):
    value: Value
    axis: int


class Link(NamedTuple):
    """An operation, as a linear function of one of its inputs."""

    operation: Operation
    place: int

    @property
    def input(self) -> Value:
        return self.operation.inputs[self.place]

    @property
    def output(self) -> Value:
        return self.operation.outputs[0]


def sole_reader(value: Value) -> Link | None:
    if len(value.readers) != 1 or (reader := value.readers[0]) is None:
        return None
    return Link(reader, reader.inputs.index(value))


def axis_after(link: Link, axis: int) -> int | None:
    """Where the rows are in the output, or `None` if the operation does not treat them alike."""
    operation, place = link
    parameters, given = operation.parameters, link.input
    if len(operation.outputs) != 1 or link.output.dtype != given.dtype:
        return None
    match operation.name:
        case "neg" | "copy" | "convert_element_type":
            return axis
        case "mul" | "div":
            other = operation.inputs[1 - place]
            alike = other.ndim == 0 or other.shape[axis] == 1
            return axis if alike and (place == 0 or operation.name == "mul") else None
        case "transpose":
            return tuple(parameters["permutation"]).index(axis)
        case "broadcast_in_dim":
            return parameters["broadcast_dimensions"][axis] if place == 0 else None
        case "reduce_sum":
            return _without(axis, parameters["axes"])
        case "squeeze":
            return _without(axis, parameters["dimensions"])
        case "dot_general":
            contracted, batch = parameters["dimension_numbers"]
            own = None if batch[0] else _without(axis, contracted[place])
            before = place * (operation.inputs[0].ndim - len(contracted[0]))
            return None if own is None else before + own
    return None


def _without(axis: int, removed: tuple[int, ...]) -> int | None:
    return None if axis in removed else axis - sum(other < axis for other in removed)


def ancestors(rows: Rows) -> dict[Rows, list[Link]]:
    """The arrays that these rows come from, the nearest first, each with the way from it."""
    found: dict[Rows, list[Link]] = {rows: []}
    while (step := _parent(rows)) is not None:
        link, parent = step
        found[parent], rows = [link, *found[rows]], parent
    return found


def _parent(rows: Rows) -> tuple[Link, Rows] | None:
    if (operation := rows.value.source) is None:
        return None
    for place, value in enumerate(operation.inputs):
        for axis, length in enumerate(value.shape):
            link = Link(operation, place)
            if length == rows.value.shape[rows.axis] and axis_after(link, axis) == rows.axis:
                return link, Rows(value, axis)
    return None


def descend(rows: Rows) -> tuple[list[Link], Rows]:
    """Follow the rows for as long as one such operation is all that reads them."""
    links = []
    while (link := sole_reader(rows.value)) and (axis := axis_after(link, rows.axis)) is not None:
        links.append(link)
        rows = Rows(link.output, axis)
    return links, rows
