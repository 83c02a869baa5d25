"""The transpiler passes, their factory and the plugin. Internal."""
