"""Le Goff's phase-type model: a spell passes through hidden phases, with competing exits from each."""
