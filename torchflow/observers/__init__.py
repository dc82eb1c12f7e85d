"""Observers read what a filter's steps report: alarms, innovations and history."""
