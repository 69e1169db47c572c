# When one motion passes each pose of its goal's `through`.
float64[] times  # seconds from the start of that motion
