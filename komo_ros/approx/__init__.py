"""Fast, approximate collision checks that steer the search and the optimizer. The validator uses none of this."""
