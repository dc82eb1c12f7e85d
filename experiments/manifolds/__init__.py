"""Attitude and pose: real inertial recordings, and headings that are unknown at first."""
