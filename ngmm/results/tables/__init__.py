"""The tables that go into a paper."""
