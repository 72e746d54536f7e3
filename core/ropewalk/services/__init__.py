"""Programs that run beside the daemon, each in a process of its own, such as the console."""
