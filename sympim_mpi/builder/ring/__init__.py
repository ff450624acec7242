"""From a deck's route to a ring: `closing` has the steps, for which the other files give the parts."""
