"""The only code that reads or rewrites a jaxpr, or sets compiler options."""
