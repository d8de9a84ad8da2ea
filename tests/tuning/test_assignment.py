from mcstudy.tuning.workers.assignment import ChunkQueue

CHUNKS = [range(n, n + 1) for n in range(12)]


def batch_for(*workers, affinity=None):
    batch = ChunkQueue(CHUNKS, {} if affinity is None else affinity)
    batch.assign_to(dict.fromkeys(workers, 1))
    return batch


def test_the_first_worker_leaves_work_for_a_late_one_and_both_keep_theirs():
    affinity = {}
    first = batch_for("early", affinity=affinity)
    assert first.take("early", 2) == CHUNKS[:2]
    first.assign_to({"early": 1, "late": 1})
    assert (first.take("late", 99), first.take("early", 99)) == (CHUNKS[6:], CHUNKS[2:6])
    second = batch_for("late", "early", affinity=affinity)
    assert (second.take("late", 99), second.take("early", 99)) == (CHUNKS[6:], CHUNKS[:6])


def test_an_idle_worker_helps_only_with_a_long_backlog():
    batch = batch_for("quick", "slow")
    assert batch.take("quick", 6) == CHUNKS[::2]
    assert batch.take("quick", 6) == []
    assert batch.take("quick", 2) == [CHUNKS[11], CHUNKS[9]]
    assert batch.take("slow", 6) == CHUNKS[1:9:2]


def test_a_lost_task_is_tried_again_chunk_by_chunk():
    batch = batch_for("gone")
    batch.lose(batch.take("gone", 2))
    batch.assign_to({"new": 1})
    assert [batch.take("new", 99) for _ in range(4)] == [CHUNKS[:1], CHUNKS[1:2], CHUNKS[2:], []]


def test_losses_count_only_while_nothing_finishes():
    batch = batch_for("a", "b")
    for _ in range(3):
        batch.lose(batch.take("a", 1))
    assert batch.consecutive_losses == 3
    batch.finish(CHUNKS[1:2], ["result"])
    assert batch.consecutive_losses == 0
