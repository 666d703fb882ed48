"""What `systemd/install` does to a board besides building a release: users, directories and the broker."""
