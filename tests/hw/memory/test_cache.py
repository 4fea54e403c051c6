import numpy as np

from scv_torch.hw.memory.cache import Cache


def feature(block):
    return block << 3 | 0b010


def write(block):
    return block << 3 | 0b101


def missed(cache, *requests):
    return cache.access(np.array(requests))[0].tolist()


def test_the_least_recently_used_block_of_a_set_goes():
    cache = Cache(blocks=4, ways=2)  # Even blocks share a set.
    assert missed(cache, *map(feature, (0, 2, 1, 0, 4, 0, 2, 1))) == list(
        map(feature, (0, 2, 1, 4, 2))
    )


def test_a_write_reaches_dram_only_when_it_is_evicted_or_flushed():
    cache = Cache(blocks=2, ways=2)
    assert missed(cache, write(7), write(8), write(7) - 1) == []  # A read leaves it dirty.
    assert missed(cache, feature(0)) == [write(8), feature(0)]
    assert cache.flush().tolist() == [write(7)]


def test_features_in_their_own_half_outlast_other_traffic():
    for splits in (True, False):
        cache = Cache(blocks=4, ways=2, splits=splits)
        missed(cache, feature(0), *map(write, range(10, 20)))
        assert (missed(cache, feature(0)) == []) == splits


def test_a_pinned_block_is_read_once_and_takes_room_from_the_others():
    cache = Cache(blocks=3, ways=4, pinned=np.array([False, True]))
    blocks = (1, 0, 2, 0, 3, 4, 1, 0)
    assert missed(cache, *map(feature, blocks)) == list(map(feature, (1, 0, 2, 3, 4, 0)))
