"""The servo: one proven trajectory to rest in each period, towards a streamed target."""
