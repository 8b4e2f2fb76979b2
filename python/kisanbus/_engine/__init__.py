"""The engine: a site's buses, polled together."""
