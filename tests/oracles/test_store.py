import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import rtalloc
from rtalloc.oracles.point import Point
from rtalloc.oracles.store import Store


def cost(player, amount):
    return (40 + 9 * player) / (1 + amount)


def test_cached_computes_each_point_once_across_budgets(tmp_path):
    calls = []

    def solve(budget, key="v1"):
        counted = rtalloc.cached(lambda *point: calls.append(point) or cost(*point), tmp_path / "s.sqlite", key=key)
        return rtalloc.solve(rtalloc.Problem(counted, upper=[6] * 4, budget=budget))

    first = solve(10)
    assert (solve(10).objective, len(calls)) == (first.objective, first.evaluations)
    solve(13)
    assert len(calls) == len(set(calls))
    solve(10, key="v2")
    assert len(calls) == len(set(calls)) + first.evaluations


def test_cached_never_stores_a_failure(tmp_path):
    with pytest.raises(rtalloc.OracleError, match="nan"):
        rtalloc.cached(lambda *point: float("nan"), tmp_path / "s", key="k")(0, 1)
    assert rtalloc.cached(cost, tmp_path / "s", key="k")(0, 1) == 20


def test_writers_share_a_new_store_and_the_first_value_stands(tmp_path):
    def write(writer):
        with closing(Store(tmp_path / "s")) as store:
            return [store.add("k", amount, Point(writer), "a", "test").value for amount in range(15)]

    with ThreadPoolExecutor(4) as pool:
        seen = list(pool.map(write, range(4)))
    assert all(values == seen[0] for values in seen)


def newer(path):
    Store(path).close()
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")


def foreign(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("CREATE TABLE other (x)")


def damaged(path):
    with closing(Store(path)) as store:
        store.add("k", 1, Point(1.0), "a", "test")
    content = path.read_bytes()
    path.write_bytes(content[:4096] + b"\xff" * (len(content) - 4096))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, "newer rtalloc"),
        (foreign, "another program"),
        (damaged, "corrupt"),
        (lambda path: path.write_bytes(b"x"), "not a store"),
        (lambda path: path.write_bytes(b"name,value\n" * 200), "not a store"),
    ],
)
def test_an_unusable_store_is_refused_and_left_alone(tmp_path, spoil, message):
    spoil(tmp_path / "s")
    before = (tmp_path / "s").read_bytes()
    with pytest.raises(rtalloc.InputError, match=message):
        rtalloc.cached(cost, tmp_path / "s", key="k")
    assert (tmp_path / "s").read_bytes() == before


def test_a_full_disk_is_explained_and_loses_nothing(tmp_path):
    with closing(Store(tmp_path / "s")) as store:
        store.add("k", 1, Point(1.0), "a", "test")
        store._connection.execute("PRAGMA max_page_count = 1")  # SQLite then fails as it does on a full disk
        with pytest.raises(rtalloc.InputError, match=r"full.*space"):
            store.add("k", 2, Point(2.0, {"plan": "x" * 10**5}), "a", "test")
    with closing(Store(tmp_path / "s")) as store:
        store.check()
        assert store.points("k") == {1: Point(1.0)}
