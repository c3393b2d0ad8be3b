"""Any cost function, behind the store."""

import json
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from rtalloc.engine.loop import oracle_answer
from rtalloc.engine.problem import Answer, Cost, value_and_details
from rtalloc.errors import InputError, OracleError
from rtalloc.formats.files import content_key
from rtalloc.formats.plain import plain
from rtalloc.oracles.point import Point
from rtalloc.oracles.store import Store


@dataclass(frozen=True)
class CachedCost:
    """Holds no connection, so that it can be sent to any thread or process."""

    cost: Cost
    path: Path
    key: str

    def __call__(self, player: int, amount: int) -> Answer:
        stored = self.recall(player, amount)
        if stored is not None:
            return stored
        answer = self.cost(player, amount)
        try:
            return self.record(player, amount, answer)
        except InputError:
            raise  # the store's fault, not the oracle's
        except ValueError as error:
            raise OracleError(f"The evaluation of player {player} at {amount} failed: {error}.") from None

    def _key(self, player: int) -> str:
        return content_key("cached", self.key, int(player))

    def recall(self, player: int, amount: int) -> Answer | None:
        with closing(Store(self.path)) as store:
            point = store.points(self._key(player), amount).get(amount)
        return _as_answer(point) if point else None

    def record(self, player: int, amount: int, answer: object) -> Answer:
        value, details = value_and_details(oracle_answer(answer))
        point = Point(value, _storable(details or {}))
        with closing(Store(self.path)) as store:
            return _as_answer(store.add(self._key(player), amount, point, str(player), self.key))

    def stored(self, players: int) -> dict[tuple[int, int], Answer]:
        with closing(Store(self.path)) as store:
            return {
                (player, amount): _as_answer(point)
                for player in range(players)
                for amount, point in store.points(self._key(player)).items()
            }


def _as_answer(point: Point) -> Answer:
    return {"value": point.value, **point.detail} if point.detail else point.value


def _storable(details: dict[str, Any]) -> dict[str, Any]:
    for name, detail in details.items():
        try:
            json.dumps(plain({name: detail}))
        except (TypeError, RecursionError) as error:
            raise ValueError(
                f"its detail {name!r} cannot be stored ({error}). Give numbers, text, arrays, lists or dicts"
            ) from None
    return details


def cached(cost: Cost, path: str | PathLike[str], key: str) -> Cost:
    """Return `cost` behind the store at `path`, so that no point is ever computed twice.

    `key` names the model: change it whenever the function's values change. `solve` uses the stored points from its
    first step. Details are stored as JSON, so an array comes back as a list.
    """
    if not callable(cost) or not isinstance(key, str) or not key:
        raise InputError('cached takes a function, a file and a key, as in cached(cost, "points.sqlite", key="v1").')
    with closing(Store(Path(path))) as store:
        store.check()
    return CachedCost(cost, Path(path).resolve(), key)
