"""A/B tests whose winner keeps changing. docs/api.md lists what is public."""
