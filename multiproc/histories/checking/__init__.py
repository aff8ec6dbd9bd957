"""Finding the problems in histories, and applying the user's policy for them."""
