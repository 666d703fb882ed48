"""Why a receipt may be estimated, in the words that the receipt uses."""

NO_OPENING = "The charger gave no usable opening reading."
NO_CLOSING = "The charger gave no usable closing reading."
TWO_OPENINGS = "The charger gave two opening readings, and the later one was used."
UNSOUND = "The meter gave readings that cannot all be true, and the doubtful ones were left out."
RESET = "The meter began again during the charge."
JUMP = "The meter jumped, and the jump was not billed."
OTHER_ZERO = "The meter changed the point from which it counts."
COUNTS_ON = (
    "The meter seems to have counted on from before an interruption, and that part was billed only once."
)
WRONG_UNIT = "The meter's readings were a thousand times too large, and were read as Wh."
TOO_FAST = "The meter counted more than the charger could give in the time."
CAR_UNSEEN = (
    "The charge went on after a short time in which the port could not tell whether the car had changed."
)
CHARGER_GUESSED = "The charger said that its reading is an estimate."
COST_UNTIMED = "The cost of energy changed, and it is not known just when the energy flowed."
