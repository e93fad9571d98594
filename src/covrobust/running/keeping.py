"""Reading a chunked source once, and keeping its blocks for the many passes of a fit.

They go to temporary files if every worker sees those, and otherwise to the cluster, which spills
them to its workers' own disks. Where neither has room, each pass reads the source again.
"""

import functools
import os
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .scratch import BlockLost, read_block, room_in, write_block
from .tasks import active_client, compute, persist, task

# Kept blocks may take this share of a worker's memory, well below where dask starts to spill.
_SHARE_OF_WORKER = 0.25


class Keeper:
    """What one fit has kept. `folder` is for its temporary files, if there is one."""

    def __init__(self, folder: Path | None, may_spill: bool = True) -> None:
        self._folder, self._may_spill = folder, may_spill
        self._kept: dict[Callable[[], list[Any]], list[Any]] = {}

    def new_files(self, count: int) -> Sequence[Path | None]:
        name = uuid.uuid4().hex
        return [self._folder and self._folder / f"{name}-{k}.npy" for k in range(count)]

    def blocks(self, source: Callable[[], list[Any]], size: int) -> list[Any]:
        """Tasks that give the same blocks as the tasks of `source`, which hold `size` bytes."""
        if source not in self._kept:
            self._kept[source] = self._keep(source(), size)
        return self._kept[source]

    def run(self, make_tasks: Callable[[], Sequence[Any]]) -> list[Any]:
        """One pass. If a file is lost, this pass and the later ones do without files."""
        try:
            return compute(make_tasks())
        except BlockLost:
            self.release()
            return compute(make_tasks())

    def release(self) -> None:
        """Forget the files, and free the cluster's copies even if a traceback holds this object."""
        self._folder, self._kept = None, {}

    def _keep(self, pieces: list[Any], size: int) -> list[Any]:
        client = active_client()
        if client is not None and not client.nthreads():
            # Wait for a worker to ask. Only a task makes an adaptive cluster start one.
            compute([task(int)])
        kept = {}
        if self._folder and size <= room_in(self._folder) and _all_see(client, self._folder):
            files = self.new_files(len(pieces))
            written = compute([task(write_block, *job) for job in zip(files, pieces, strict=True)])
            kept = {
                k: task(functools.partial(read_block, file))
                for k, file in enumerate(files)
                if file and written[k]
            }
        # A worker that has joined since may not see the folder, or the disk may have filled up.
        rest = [k for k in range(len(pieces)) if k not in kept]
        if rest and client is not None and size <= _room_on_cluster(client, self._may_spill):
            kept |= zip(rest, persist(client, [pieces[k] for k in rest]), strict=True)
        return [kept.get(k, piece) for k, piece in enumerate(pieces)]


def _all_see(client: Any, folder: Path) -> bool:
    """Whether the workers share this folder, whose name is random."""
    if client is None:
        return True
    answers = client.run(os.path.isdir, str(folder), on_error="return")
    return all(answer is True for answer in answers.values())


def _room_on_worker(dask_worker: Any) -> tuple[str, float, float]:
    """Its host, and the bytes that it can keep in memory and by spilling."""
    memory = dask_worker.memory_manager
    spills = memory.memory_limit and memory.memory_target_fraction and memory.max_spill is False
    on_disk = room_in(Path(dask_worker.local_directory)) if spills else 0.0
    return dask_worker.ip, _SHARE_OF_WORKER * (memory.memory_limit or 0), on_disk


def _room_on_cluster(client: Any, may_spill: bool) -> float:
    """Blocks are spread evenly, so the worker with the least room sets the limit."""
    rooms = list(client.run(_room_on_worker, on_error="ignore").values())
    sharing = Counter(host for host, _, _ in rooms)
    each = [max(memory, may_spill * disk / sharing[host]) for host, memory, disk in rooms]
    return len(rooms) * min(each, default=0.0)
