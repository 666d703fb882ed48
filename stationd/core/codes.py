"""The short codes by which drivers find their cars on the wall, since an id may be a number plate."""

from stationd.core.state import State

FIRST_CODE, CODES = 100, 900


def visit_codes(state: State) -> dict[str, str]:
    """Each open visit has three digits. It gets more only while an earlier visit has the same three."""
    by_code: dict[int, str] = {}
    for visit in sorted(state.visits.values(), key=lambda each: each.number):
        code = FIRST_CODE + visit.number % CODES
        while code in by_code:
            code += 1000
        by_code[code] = visit.id
    return {visit_id: str(code) for code, visit_id in by_code.items()}
