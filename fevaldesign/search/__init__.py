"""The searches for a scenario and for sensors, and the driver that they share."""
