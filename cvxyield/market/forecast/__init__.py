"""The traffic that is to come, from a log of what came: its level, its errors and its futures."""
