"""The state files: their formats and migrations, the ledger, the journal and the outbox."""
