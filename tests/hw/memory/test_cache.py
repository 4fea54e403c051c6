import numpy as np

from scv_torch.hw.memory.cache import Cache


def feature(block):
    return block << 3 | 0b010


def write(block):
    return block << 3 | 0b101


def missed(cache, *requests):
    return cache.access(np.array(requests)).tolist()


def test_the_least_recently_used_block_of_a_set_goes():
    cache = Cache(blocks=4, ways=2, pins_features=False)  # Even blocks share a set.
    assert missed(cache, *map(feature, (0, 2, 1, 0, 4, 0, 2, 1))) == list(
        map(feature, (0, 2, 1, 4, 2))
    )


def test_a_write_reaches_dram_only_when_it_is_evicted_or_flushed():
    cache = Cache(blocks=2, ways=2, pins_features=False)
    assert missed(cache, write(7), write(8), write(7) - 1) == []  # A read leaves it dirty.
    assert missed(cache, feature(0)) == [write(8), feature(0)]
    assert cache.flush().tolist() == [write(7)]


def test_pinned_features_outlast_other_traffic():
    for pinned in (True, False):
        cache = Cache(blocks=4, ways=2, pins_features=pinned)
        missed(cache, feature(0), *map(write, range(10, 20)))
        assert (missed(cache, feature(0)) == []) == pinned
