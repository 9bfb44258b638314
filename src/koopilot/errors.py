"""The errors a user can correct. Each message names the cause and the cure."""


class KoopilotError(Exception):
    """Base of every error that Koopilot raises on purpose."""


class SettingError(KoopilotError, ValueError):
    """An argument or config value is impossible."""


class DataError(KoopilotError, ValueError):
    """A log, an array or a measurement cannot be used as it is."""


class ModelFileError(KoopilotError):
    """A model file cannot be read."""


class DesignError(KoopilotError):
    """The controller asked for does not exist for this model."""


class InfeasibleError(KoopilotError):
    """No input meets the MPC's hard constraints at this step."""


class LinkError(KoopilotError):
    """A link to a rig has failed, or what ran on it had to be stopped."""


class StorageError(KoopilotError):
    """A result cannot be written, or the tracking store cannot be reached."""
