"""Why a receipt may be estimated, in the words that the receipt uses."""

NO_CLOSING = "The charger gave no usable closing reading."
UNSOUND = "The meter gave readings that cannot all be true."
CHARGER_GUESSED = "The charger said that its reading is an estimate."
COST_UNTIMED = "The cost of energy changed, and it is not known just when the energy flowed."
