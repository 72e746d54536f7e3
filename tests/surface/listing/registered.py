"""The installed plugins, and the classes that their hooks return."""

from importlib.metadata import entry_points

KINDS = ("format", "source", "sink", "simulator", "service")
PLUGINS = {entry.name: entry.load() for entry in entry_points(group="ropewalk")}


def classes_of(plugin, kind):
    return {each.name: each for each in getattr(plugin, f"register_{kind}s", list)()}


def classes(kind):
    return {name: each for plugin in PLUGINS.values() for name, each in classes_of(plugin, kind).items()}
