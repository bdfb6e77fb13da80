"""Puts arrays that carry labels, as those of pandas do, in the order of the labels of x0."""

import dataclasses
from typing import Any

from dbr_jax.errors import InputError


def labels_of(value: Any) -> list[Any] | None:
    return list(value.index) if hasattr(value, "reindex") and hasattr(value, "index") else None


def with_columns_like_rows(value: Any) -> Any:
    """For a matrix whose two axes name the same things."""
    rows, columns = labels_of(value), list(getattr(value, "columns", ()))
    return value[rows] if rows and _is_permutation(columns, rows) else value


def aligned(value: Any, states: list[Any] | None) -> Any:
    """Labels that are not those of the states, or of the first of them, say nothing."""
    own = labels_of(value)
    if not (own and states and _is_permutation(own, states[: len(own)])):
        return value
    return with_columns_like_rows(value.loc[states[: len(own)]])


def aligned_fields(process: Any, states: list[Any] | None) -> Any:
    given = {field.name: getattr(process, field.name) for field in dataclasses.fields(process)}
    labelled = {name: value for name, value in given.items() if labels_of(value)}
    changed = {name: aligned(value, states) for name, value in labelled.items()}
    orders = [(name, labels_of(value) or []) for name, value in changed.items()]
    for name, order in orders[1:]:
        if _is_permutation(order, orders[0][1]) and order != orders[0][1]:
            raise InputError(
                f"the labels of `{name}` are in another order than those of `{orders[0][0]}`, and "
                "`x0` does not say which is meant. Give `x0` the same labels"
            )
    is_same = all(changed[name] is value for name, value in labelled.items())
    return process if is_same else dataclasses.replace(process, **changed)


def _is_permutation(first: list[Any], second: list[Any]) -> bool:
    return len(set(first)) == len(first) == len(second) and set(first) == set(second)
