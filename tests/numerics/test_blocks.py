import numpy as np
import pytest

from rnnsynth.numerics.blocks import in_blocks


@pytest.mark.parametrize(("numbers_per_row", "sizes"), [(1, [5]), (2**20, [2, 2, 1]), (2**30, [1] * 5)])
def test_blocks_keep_every_row_and_none_is_empty(numbers_per_row, sizes):
    blocks = in_blocks(np.arange(5), numbers_per_row)
    assert [len(block) for block in blocks] == sizes
    assert np.concatenate(blocks).tolist() == [0, 1, 2, 3, 4]


def test_no_rows_give_one_empty_block():
    assert [block.shape for block in in_blocks(np.empty((0, 3)), 10)] == [(0, 3)]
