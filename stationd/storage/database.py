"""The daemon's state file, and the steps that lead to its present format.

A released step is never changed, and imports nothing that a later release may change. To change a table or
a type in records.py, add a step.
"""

from stationd.storage.files import StateFile
from stationd.storage.format_1 import migrations

DATABASE = StateFile(
    name="stationd.db",
    command="stationd",
    lock_name="lock",
    application_id=int.from_bytes(b"stnd"),
    migrations=(migrations.create, migrations.to_format_2),
    bookings="SELECT id FROM ids UNION ALL SELECT count(*) FROM ledger",
)
