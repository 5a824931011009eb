import tracemalloc

import oversized
import pytest


@pytest.mark.parametrize("name", oversized.CALLS)
def test_a_call_past_a_limit_is_refused_before_memory_is_taken(name):
    call, message = oversized.CALLS[name]
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 3e8
    finally:
        tracemalloc.stop()
