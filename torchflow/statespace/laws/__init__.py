"""The law of a value given a state: one interface for the start, the dynamics and the sensor."""
