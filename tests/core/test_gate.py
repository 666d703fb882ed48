from stationd.core.policies import Gate


def gate_with(*times_s):
    gate = Gate()
    for time_s in times_s:
        gate.record(time_s, 2)
    return gate


def test_a_place_that_is_given_back_counts_as_never_taken():
    gate = gate_with(0, 100, 200)
    assert gate.opens_in_s(2, 1000, 300) == 800
    gate.give_back(100)
    assert gate.opens_in_s(2, 1000, 300) == 700
    gate.give_back(200)
    assert gate.opens_in_s(2, 1000, 300) == 0


def test_one_visit_gives_back_one_place_and_a_forgotten_one_gives_none():
    gate = gate_with(50, 50, 50)
    gate.give_back(50)
    gate.give_back(10)
    assert gate.admitted_s == [50, 50]
