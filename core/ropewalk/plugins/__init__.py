"""The hooks that a plugin implements, and how plugins are found and loaded."""
