import pytest

from torchclust._utils import lockstep


def test_tasks_that_ask_alike_share_a_call_and_each_gets_its_own_answer():
    calls = []

    def doubled(values):
        calls.append(values)
        return [2 * value for value in values]

    def task(value):
        if value == 3:  # it is held up by a less patient request, which the others wait for
            value = lockstep.batched(doubled, value, "cheap") - 1
        return lockstep.batched(doubled, value, value % 2, patience=1)

    assert lockstep.mapped(task, [1, 2, 3, 4], "numbers") == [2, 4, 10, 8]
    assert calls == [[3], [1, 5], [2, 4]]
    assert task(7) == 14


def test_many_and_nested_tasks_keep_their_order():
    def task(row):
        return lockstep.mapped(lambda column: lockstep.batched(list, (row, column), None), [0, 1], "columns")

    assert lockstep.mapped(task, range(70), "rows") == [[(row, 0), (row, 1)] for row in range(70)]


def test_an_error_in_a_task_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        lockstep.mapped(lambda value: 1 / lockstep.batched(list, value, None), [1, 0, 2], "numbers")
    assert not lockstep.is_running()
