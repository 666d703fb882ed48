"""Mathematics only: demand, the gate, waits and the solver."""
