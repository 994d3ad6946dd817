"""Counts, rates and counters: telling them from requests, and turning them into arrivals."""
