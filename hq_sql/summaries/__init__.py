"""Summaries of whole tables and files: make, store, roll up and compare them."""
