"""The replay and stream graphs, and the choice of runner."""
