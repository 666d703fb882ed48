"""The production engine under seeded faults, watched by checkers that know only the contract."""
