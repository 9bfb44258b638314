"""The keys of a system's `control` block that a task has no use for. None is ignored in silence."""

from collections.abc import Sequence

from koopilot.pipeline.schema import Job

PLANNED = "du_min", "du_max", "x_min", "x_max"
FOR_SET_POINTS, FOR_A_REFERENCE = ("first_set_point", "set_point"), ("start", "repeat", "duration")


def notices(job: Job, on_a_link: bool, overrides: Sequence[str]) -> list[str]:
    """A link keeps the bounds itself. A shipped system's own keys are for whichever task runs."""
    control, task = job.system.get("control", {}), job.task
    if "u_min" not in task:  # it controls nothing
        return []
    typed = {word.partition("=")[0].rpartition(".")[2] for word in overrides}
    given = {
        key for key, x in (*control.items(), *task.items()) if x is not None and x is not False
    }
    own = given if "file" in job.system else given & typed
    unkept = [key for key in PLANNED if key in given and key not in task and not on_a_link]
    unused = [key for key in ("horizon", "preview", "reference") if key not in task]
    unused += () if on_a_link else ("trip_min", "trip_max")
    unused += [] if on_a_link or "first_set_point" in task else ["first_set_point"]
    unused += [key for key in ("Q", "R") if "gains" in task]
    unused += (*FOR_SET_POINTS, "preview") if task.get("reference") else FOR_A_REFERENCE
    found = {
        "Only mpc and nmpc keep {}. This task ignores that.": unkept,
        "This task has no use for {}.": [key for key in dict.fromkeys(unused) if key in own],
    }
    return [form.format(", ".join(keys)) for form, keys in found.items() if keys]
