"""What happens at a connector: its transactions, their energy, who pays, and the starts and stops."""
