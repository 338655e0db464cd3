"""Serves what earlier releases stored. Nothing new belongs here."""
