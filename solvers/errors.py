"""The one error that solvers raise for a faulty call."""


class ParameterError(ValueError):
    """A solver's name, a parameter or an input is not allowed. The message says what is."""
