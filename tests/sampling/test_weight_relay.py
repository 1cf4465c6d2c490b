from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from lmrl.sampling.engines.weight_relay import relayed


def received_by(workers, buckets):
    with relayed(buckets, workers) as weights, ThreadPoolExecutor(workers) as pool:
        return list(pool.map(dict, [weights] * workers))


def test_every_worker_gets_every_tensor_and_keeps_it_after_later_buckets():
    stacked = torch.arange(24.0).view(2, 3, 4)
    buckets = [{"first": stacked[0], "second": stacked[1]}, {"turned": stacked[0].T}, {"half": stacked.bfloat16()}]
    sent = {name: tensor for bucket in buckets for name, tensor in bucket.items()}
    for received in received_by(3, buckets):
        torch.testing.assert_close(received, sent, rtol=0, atol=0)


def test_a_failing_source_ends_the_wait_of_the_workers():
    def buckets():
        yield {"first": torch.ones(2)}
        raise KeyError("the source's own error")

    with pytest.raises(KeyError, match="own error"):
        received_by(2, buckets())
