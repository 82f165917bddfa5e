"""What one rank decides for all, before Lightning has joined them."""

import json
import os
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import cache
from itertools import count
from typing import Any, TypeVar

from greenop.cli.cluster.ranks import Ranks
from greenop.errors import InputError, require

T = TypeVar("T")
_PATIENCE = timedelta(minutes=30)


@cache
def _meeting(address: str, port: str) -> tuple[Any, Iterator[int]]:
    """The store at which the process group will meet too, and numbers for the decisions that are put in it."""
    import torch.distributed as dist

    store, _, _ = next(dist.rendezvous("env://", timeout=_PATIENCE))
    return dist.PrefixStore(f"greenop/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store), count()


def from_first_rank(ranks: Ranks | None, decide: Callable[[], T]) -> T:
    """Every rank gets what `decide` gives on the first, as JSON; or its refusal. The first waits until all have it."""
    if ranks is None or ranks.world == 1:
        return decide()
    ranks.export()
    store, numbers = _meeting(os.environ["MASTER_ADDR"], os.environ["MASTER_PORT"])
    key = str(next(numbers))
    if ranks.rank == 0:
        try:
            store.set(key, json.dumps([decide(), None]))
        except InputError as error:
            store.set(key, json.dumps([None, str(error)]))
    decision, refusal = json.loads(store.get(key))
    store.set(f"{key}/{ranks.rank}", "read")
    if ranks.rank == 0:  # the store ends with this process
        store.wait([f"{key}/{rank}" for rank in range(ranks.world)])
    require(refusal is None, refusal)
    return decision
