"""The attributes and methods that users see. They hold no statistics of their own."""
