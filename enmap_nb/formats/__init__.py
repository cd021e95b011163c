"""The only code that knows file layouts."""
