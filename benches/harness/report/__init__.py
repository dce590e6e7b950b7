"""Turns results into tables, verdicts, a chart and a page."""
