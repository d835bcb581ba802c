"""From a user's arguments to one vector, one traced objective and a key for the compiled solve."""
