"""An imitation of Stripe, for the demo, the tests and the fault runs. It moves no money."""
