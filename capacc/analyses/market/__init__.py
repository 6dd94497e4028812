"""Capacity markets: offers, their clearing with the simulation inside, and today's auction."""
