"""Online policies that turn a plan into decisions and deliver exactly."""
