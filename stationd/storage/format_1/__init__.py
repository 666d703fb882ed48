"""Format 1 of the state file, and the way out of it. Nothing here follows later changes of the controller.

Format 1 stored the state only now and then, and a start ran the events since through the controller again.
So a file left by a crash can only be read by that release's rules. `visits.py` and `costs.py` hold those that
say where each car was and what it had taken. Who was admitted, and what was billed, is read from the file.
"""
