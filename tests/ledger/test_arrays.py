import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from monitor.ledger import arrays

KEYS = st.sampled_from([0, 1, 7, 2**32, 2**63, 2**64 - 1])


@given(st.lists(KEYS), st.lists(KEYS, unique=True))
def test_positions_agree_with_a_search_of_the_list(wanted, among):
    found = arrays.positions(np.array(wanted, np.uint64), np.array(among, np.uint64))
    assert found.tolist() == [among.index(key) if key in among else -1 for key in wanted]


@given(st.lists(st.tuples(KEYS, st.integers(0, 3)), max_size=300))
def test_the_stable_order_agrees_with_pythons_sort(rows):
    keys, numbers = np.array([key for key, _ in rows], np.uint64), range(len(rows))
    assert arrays.stable_order(keys).tolist() == sorted(numbers, key=lambda n: rows[n][0])
    ties = np.argsort([second for _, second in rows], kind="stable")
    assert arrays.stable_order(keys, ties).tolist() == sorted(numbers, key=rows.__getitem__)
