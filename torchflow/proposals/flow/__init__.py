"""Proposals that carry each particle from prior to posterior through pseudo-time."""
