"""Making dask tasks, and running them on whatever scheduler is active."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .._support import check_flag, require

# Each block's task carries its features' centres, which is large for a wide field by design.
_IGNORE_LARGE_GRAPH = ("ignore", re.compile("Sending large graph"), UserWarning, None, 0)


def _dask() -> Any:
    return require("dask", "dask", "Chunked data")


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    # Without traverse=False, dask takes dataclasses and bound methods apart.
    return _dask().delayed(function, traverse=False)(*arguments)


@contextlib.contextmanager
def _large_graphs_allowed() -> Iterator[None]:
    # catch_warnings and dask.config.set each restore a snapshot, which undoes what other threads
    # and imports did meanwhile. Adding and removing one entry does not.
    filters: Any = warnings.filters
    filters.insert(0, _IGNORE_LARGE_GRAPH)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(_IGNORE_LARGE_GRAPH)


def compute(tasks: Sequence[Any]) -> list[Any]:
    with _large_graphs_allowed():
        return list(_dask().compute(*tasks))


def persist(client: Any, tasks: Sequence[Any]) -> list[Any]:
    # In dask 2025.1, dask.persist leaves results on the cluster only for the default client. For
    # any other, it brings them all into this process.
    with _large_graphs_allowed():
        return list(client.persist(list(tasks)))


def active_client() -> Any:
    """The `distributed.Client` that `compute` uses, or None under any other scheduler."""
    owner = getattr(_dask().base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def may_use_disk() -> bool:
    """Whether the user's dask settings allow a copy of the data on disk."""
    allowed = _dask().config.get("covrobust.disk-copy", True)
    check_flag("dask's setting covrobust.disk-copy", allowed)
    return bool(allowed)


def temporary_directory() -> str | None:
    """Where the user has told dask to put its temporary files."""
    return _dask().config.get("temporary-directory", None)
