"""Works out when each car should draw its energy. All of it is pure functions of a `Problem`."""
