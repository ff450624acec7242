"""From a deck's route to a ring: `closing` has the steps, `fields` what the beam meets, and `start` how it begins."""
