#!/bin/sh
# Runs after a package is installed, upgraded or removed. It must never start or
# restart the daemon: a restart ends its children.
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi
