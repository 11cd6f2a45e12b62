"""Totals: a row for each publisher, period and algorithm, as an ad server reports them."""
